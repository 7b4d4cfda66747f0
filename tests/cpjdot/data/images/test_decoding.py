import io
import struct
import zlib

import numpy as np
import pytest
from PIL import Image

from cpjdot.data.images.decoding import UnreadableImageError, open_image

GREYS = np.array([[0, 51, 102], [153, 204, 255]], np.uint8)
COLOURS = np.random.default_rng(0).integers(256, size=(24, 32, 3), dtype=np.uint8)


def reopened(folder, image, name, **options):
    image.save(folder / name, **options)
    opened = open_image(folder / name, levels="format")
    assert opened.mode == "RGB"
    return np.asarray(opened)


@pytest.mark.parametrize(
    ("values", "name"),
    [
        (GREYS, "8.png"),
        (GREYS.astype(np.uint16) * 257, "16.png"),
        (GREYS.astype(np.uint16) * 257, "16.TIF"),
        ((GREYS.astype(np.uint16) * 257).astype(">u2"), "big endian.tif"),
        (GREYS.astype(np.uint16) * 257, "16.pgm"),
        (GREYS.astype(np.int32) * 257, "32.tif"),
        (GREYS.astype(np.int32) * 8 - 1000, "signé.tif"),
        (GREYS.astype(np.float32) / 255, "unit.tif"),
        (GREYS.astype(np.float32), "float.tif"),
    ],
)
def test_every_bit_depth_gives_the_same_greys(tmp_path, values, name):
    assert (reopened(tmp_path, Image.fromarray(values), name) == GREYS[..., None]).all()


@pytest.mark.parametrize("name", ["dark.png", "dark.pgm"])
def test_a_dark_16_bit_image_stays_dark(tmp_path, name):
    assert reopened(tmp_path, Image.fromarray(GREYS.astype(np.uint16)), name).max() == 1


@pytest.mark.parametrize(
    ("mode", "name"),
    [("RGBA", "a.png"), ("CMYK", "a.tif"), ("CMYK", "a.jpg"), ("P", "a.gif"), ("LAB", "a.tif")],
)
def test_every_colour_mode_gives_the_same_colour(tmp_path, mode, name):
    image = Image.new("RGB", (8, 8), (204, 102, 51)).convert(mode)
    np.testing.assert_allclose(reopened(tmp_path, image, name)[0, 0], (204, 102, 51), atol=3)


def test_one_bit_is_black_and_white(tmp_path):
    pixels = reopened(tmp_path, Image.fromarray(GREYS > 128), "a.bmp")
    assert pixels[..., 0].tolist() == [[0, 0, 0], [255, 255, 255]]


def test_transparency_shows_white(tmp_path):
    rgba = np.array([[[9, 9, 9, 0], [0, 0, 0, 128], [10, 20, 30, 255]]], np.uint8)
    expected = [[[255, 255, 255], [127, 127, 127], [10, 20, 30]]]
    assert reopened(tmp_path, Image.fromarray(rgba), "a.png").tolist() == expected
    for keyed in (Image.fromarray(GREYS).convert("P"), Image.fromarray(GREYS * np.uint16(257))):
        assert reopened(tmp_path, keyed, "b.png", transparency=0)[0, :2, 0].tolist() == [255, 51]


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
@pytest.mark.parametrize(
    ("orientation", "stored"),
    [(2, COLOURS[:, ::-1]), (3, np.rot90(COLOURS, 2)), (6, np.rot90(COLOURS))],
)
def test_orientation_tags_are_applied(tmp_path, name, orientation, stored):
    exif = Image.Exif()
    exif[0x0112] = orientation
    assert np.array_equal(reopened(tmp_path, Image.fromarray(stored), name, exif=exif), COLOURS)


def test_damaged_metadata_does_not_spoil_the_pixels(tmp_path):
    pixels = reopened(tmp_path, Image.fromarray(COLOURS), "a.png", exif=b"Exif\0\0not a tag list")
    assert np.array_equal(pixels, COLOURS)


def test_content_decides_the_format(tmp_path):
    pixels = reopened(tmp_path, Image.fromarray(COLOURS), "really a png.jpg", format="PNG")
    assert np.array_equal(pixels, COLOURS)


def test_a_large_jpeg_is_decoded_smaller_on_request(tmp_path):
    Image.new("RGB", (800, 400)).save(tmp_path / "a.jpg")
    assert open_image(tmp_path / "a.jpg").size == (800, 400)
    assert open_image(tmp_path / "a.jpg", at_least=90).size == (200, 100)


def half_a_jpeg():
    whole = io.BytesIO()
    Image.fromarray(COLOURS).save(whole, "JPEG", quality=100)
    return whole.getvalue()[: whole.tell() // 2]


def png_that_claims(side):
    """A 1 × 1 image with another size in its header: only the header can show it to be large."""
    file = io.BytesIO()
    Image.new("L", (1, 1)).save(file, "PNG")
    content = file.getvalue()
    header = b"IHDR" + struct.pack(">II", side, side) + content[24:29]
    return content[:12] + header + struct.pack(">I", zlib.crc32(header)) + content[33:]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("at_least", [None, 4])
@pytest.mark.parametrize(
    ("content", "cause"),
    [
        pytest.param(half_a_jpeg(), "truncated", id="half"),
        pytest.param(b"", "empty", id="empty"),
        pytest.param(b"some notes", "none of JPEG", id="text"),
        pytest.param(None, "no such file", id="missing"),
        *(
            pytest.param(png_that_claims(side), "more than 80 million pixels", id=str(side))
            for side in (9_000, 10_000, 100_000)
        ),
    ],
)
def test_a_bad_file_is_named_with_its_cause(tmp_path, content, cause, at_least):
    if content is not None:
        (tmp_path / "bad.jpg").write_bytes(content)
    with pytest.raises(UnreadableImageError, match=rf"bad\.jpg: .*{cause}"):
        open_image(tmp_path / "bad.jpg", at_least=at_least)
