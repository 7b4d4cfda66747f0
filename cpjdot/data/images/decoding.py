"""Any ordinary image file as upright 8-bit RGB."""

import hashlib
import io
import stat
from pathlib import Path
from typing import BinaryIO

from PIL import Image, ImageOps, UnidentifiedImageError

from cpjdot.data.images import dicom
from cpjdot.data.images.levels import LevelRule, eight_bits, is_deep
from cpjdot.errors import InputError

# A file's path, or its content.
Encoded = str | Path | bytes

_SUFFIXES_BY_FORMAT = {
    "JPEG": (".jpg", ".jpeg", ".jpe", ".jfif"),
    "PNG": (".png",),
    "BMP": (".bmp",),
    "TIFF": (".tif", ".tiff"),
    "WEBP": (".webp",),
    "GIF": (".gif",),
    "PPM": (".ppm", ".pgm", ".pbm", ".pnm"),
}
IMAGE_SUFFIXES = frozenset(dicom.SUFFIXES).union(*_SUFFIXES_BY_FORMAT.values())
MAX_PIXELS = 80_000_000

_TOO_LARGE = f"it has more than {MAX_PIXELS // 10**6} million pixels"


class UnreadableImageError(InputError):
    """`cause` is the reason alone, for listing many files at once."""

    def __init__(self, path: Encoded, cause: str) -> None:
        super().__init__(image_name(path), cause)
        self.path, self.cause = image_name(path), cause

    def __str__(self) -> str:
        remedy = "Scale it down" if self.cause == _TOO_LARGE else "Replace or remove it"
        return f"Cannot read the image {self.path}: {self.cause}. {remedy}."


def image_name(source: Encoded) -> str:
    """For messages, which must not echo an image's content."""
    return f"of {len(source):,} bytes" if isinstance(source, bytes) else str(source)


def open_image(
    source: Encoded, *, at_least: int | None = None, levels: LevelRule = "image"
) -> Image.Image:
    """`decode`, and then `as_rgb`."""
    return as_rgb(decode(source, at_least=at_least), levels)


def decode(
    source: Encoded, *, at_least: int | None = None, dicom_headers: bool = True
) -> Image.Image:
    """A whole file, whatever its suffix says, upright; or raise `UnreadableImageError`.

    With `at_least`, a large JPEG is decoded at a fraction of its size, which is several times
    faster; both sides keep at least that many pixels. Deep images keep their values.
    """
    try:
        with _open(source) as file:
            if dicom.has_mark(file):
                dataset = dicom.read_dataset(file)
                _check_size(dataset.Columns, dataset.Rows)
                return dicom.first_frame(file, dataset, headers=dicom_headers)
            image = Image.open(file, formats=tuple(_SUFFIXES_BY_FORMAT))
            _check_size(*image.size)
            if at_least is not None:
                image.draft(None, (at_least, at_least))
            image.load()
            return upright(image)
    except (InputError, MemoryError):
        raise
    except (Image.DecompressionBombError, Image.DecompressionBombWarning):
        cause = _TOO_LARGE
    except UnidentifiedImageError:
        cause = f"its content is none of {', '.join(_SUFFIXES_BY_FORMAT)}, DICOM"
    except Exception as error:  # decoders raise errors of many types on damaged bytes
        cause = getattr(error, "strerror", None) or f"it is damaged ({error})"
    raise UnreadableImageError(source, cause)


def content_digest(source: Encoded) -> bytes:
    """The SHA-256 of the file's bytes."""
    try:
        with _open(source) as file:
            return hashlib.file_digest(file, "sha256").digest()  # type: ignore[call-overload]
    except OSError as error:
        raise UnreadableImageError(source, error.strerror or str(error)) from None


def upright(image: Image.Image) -> Image.Image:
    """A copy, turned by its orientation tag."""
    try:
        turned = ImageOps.exif_transpose(image)
    except (SyntaxError, TypeError, ValueError):  # damaged metadata does not spoil the pixels
        turned = image.copy()
    turned.format = image.format
    return turned


def as_rgb(image: Image.Image, levels: LevelRule) -> Image.Image:
    """As a viewer shows it: in 8 bits, and over white where clear."""
    if is_deep(image):
        image = eight_bits(image, levels)
    if image.has_transparency_data:
        white = Image.new("RGBA", image.size, "white")
        image = Image.alpha_composite(white, image.convert("RGBA"))
    return image if image.mode == "RGB" else image.convert("RGB")


def _open(source: Encoded) -> BinaryIO:
    if isinstance(source, bytes):
        size = len(source)
    else:
        try:
            status = Path(source).stat()  # once, since each call may be a trip over the network
        except (FileNotFoundError, NotADirectoryError, ValueError):
            status = None
        if status is None or not stat.S_ISREG(status.st_mode):
            raise UnreadableImageError(source, "there is no such file")
        size = status.st_size
    if not size:
        raise UnreadableImageError(source, "the file is empty")
    return io.BytesIO(source) if isinstance(source, bytes) else Path(source).open("rb")


def _check_size(width: int, height: int) -> None:
    if width * height > MAX_PIXELS:
        raise Image.DecompressionBombError
