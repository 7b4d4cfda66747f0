"""Any ordinary image file as upright 8-bit RGB."""

import threading
import warnings
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps, UnidentifiedImageError

from cpjdot.errors import InputError

_SUFFIXES_BY_FORMAT = {
    "JPEG": (".jpg", ".jpeg", ".jpe", ".jfif"),
    "PNG": (".png",),
    "BMP": (".bmp",),
    "TIFF": (".tif", ".tiff"),
    "WEBP": (".webp",),
    "GIF": (".gif",),
    "PPM": (".ppm", ".pgm", ".pbm", ".pnm"),
}
IMAGE_SUFFIXES = frozenset(suffix for group in _SUFFIXES_BY_FORMAT.values() for suffix in group)
MAX_PIXELS = 80_000_000

_TOO_LARGE = f"it has more than {MAX_PIXELS // 10**6} million pixels"
_WARNING_FILTERS = threading.Lock()


class UnreadableImageError(InputError):
    """`cause` is the reason alone, for listing many files at once."""

    def __init__(self, path: str | Path, cause: str) -> None:
        super().__init__(path, cause)
        self.path, self.cause = path, cause

    def __str__(self) -> str:
        remedy = "Scale it down" if self.cause == _TOO_LARGE else "Replace or remove it"
        return f"Cannot read the image {self.path}: {self.cause}. {remedy}."


def open_image(path: str | Path, *, at_least: int | None = None) -> Image.Image:
    """Decode a whole file, whatever its suffix says, or raise `UnreadableImageError`.

    With `at_least`, a large JPEG is decoded at a fraction of its size, which is several times
    faster; both sides keep at least that many pixels.
    """
    try:
        with _open_header(Path(path)) as image:
            if at_least is not None:
                image.draft(None, (at_least, at_least))
            image.load()
            return upright_rgb(image)
    except (UnreadableImageError, MemoryError):
        raise
    except Image.DecompressionBombError:
        cause = _TOO_LARGE
    except UnidentifiedImageError:
        cause = f"its content is none of {', '.join(_SUFFIXES_BY_FORMAT)}"
    except Exception as error:  # decoders raise errors of many types on damaged bytes
        cause = getattr(error, "strerror", None) or f"it is damaged ({error})"
    raise UnreadableImageError(path, cause)


def upright_rgb(image: Image.Image) -> Image.Image:
    """A copy as a viewer shows it: turned by its orientation tag, and over white where clear."""
    white_level = 65535 if image.mode.startswith("I;16") or image.format == "PPM" else None
    image = _upright(image)
    if image.mode.startswith(("I", "F")):
        image = _eight_bits(image, None if image.mode == "F" else white_level)
    if image.has_transparency_data:
        white = Image.new("RGBA", image.size, "white")
        image = Image.alpha_composite(white, image.convert("RGBA"))
    return image if image.mode == "RGB" else image.convert("RGB")


def _open_header(path: Path) -> Image.Image:
    if not path.is_file():
        raise UnreadableImageError(path, "there is no such file")
    if path.stat().st_size == 0:
        raise UnreadableImageError(path, "the file is empty")
    # Pillow warns of sizes that are refused below anyway. Warning filters are shared by threads.
    with _WARNING_FILTERS, warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)
        image = Image.open(path, formats=tuple(_SUFFIXES_BY_FORMAT))
    if image.width * image.height > MAX_PIXELS:
        image.close()
        raise UnreadableImageError(path, _TOO_LARGE)
    return image


def _upright(image: Image.Image) -> Image.Image:
    try:
        return ImageOps.exif_transpose(image)
    except (SyntaxError, TypeError, ValueError):  # damaged metadata does not spoil the pixels
        return image.copy()


def _eight_bits(image: Image.Image, white_level: int | None) -> Image.Image:
    """Rescale deep grey values, which Pillow's own conversion would clip at 255.

    32-bit files do not say which value is white: it is the first of 1, 255 and 65,535 that holds
    them all, and values beyond those ranges are stretched from their least to their greatest.
    """
    stored = np.asarray(image)
    values = np.nan_to_num(stored.astype(np.float32), copy=False, posinf=0, neginf=0)
    black, white = min(float(values.min()), 0), float(values.max())
    if white_level is not None:
        white = white_level
    elif black == 0:
        white = next((level for level in (1, 255, 65535) if white <= level), white)
    grey = np.rint((values - black) * (255 / ((white - black) or 1))).astype(np.uint8)
    if "transparency" in image.info:
        grey[stored == image.info["transparency"]] = 255
    return Image.fromarray(grey)
