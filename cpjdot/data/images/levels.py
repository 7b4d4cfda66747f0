"""Deep images, of more than 8 bits or of floats, and which of their values are black and white.

A file rarely says: a 16-bit PNG may hold 10-bit data. So the levels are read off the data set.
"""

import math
from collections.abc import Iterable
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from cpjdot.settings.model import ModelSettings

Levels = tuple[float, float]
# One pair for all images; or each image's own; or what its format can hold; or its window.
LevelRule = Levels | Literal["image", "format", "window"]
# Keys of a DICOM image's `info`: a mask of the pixels that are no data, and its display levels.
PADDING, WINDOW = "dicom_padding", "dicom_window"

# This share of an image's pixels at either end, such as hot pixels, does not set a level.
OUTLIERS = 0.001
# Values may exceed a level by this share before the next level is taken. They are clipped.
OVERSHOOT = 0.05

# A window that gets fewer of the 256 greys is worth a notice.
FEWEST_GREYS = 64

# An image's least and greatest value, the white level of its format if it is deep, and the width
# of its display window. The last two may be NaN.
EXTENT = np.dtype([("least", "f4"), ("greatest", "f4"), ("format_white", "f4"), ("window", "f4")])


def level_rule(settings: ModelSettings, shared: Levels | None = None) -> LevelRule:
    """The default is the data set's `shared` levels or, if it had none, each image's own."""
    white, black = settings.white_level, settings.black_level
    if white == "auto" and shared is not None:
        return shared
    if isinstance(white, str):
        return "image" if white == "auto" else white
    return (0.0 if isinstance(black, str) else black, white)


def is_deep(image: Image.Image) -> bool:
    return image.mode.startswith(("I", "F"))


def value_range(image: Image.Image) -> tuple[float, float]:
    """A deep image's least and greatest value, but for outliers and padding."""
    values = _values(image)
    if (padding := image.info.get(PADDING)) is not None:
        values = np.zeros(1, np.float32) if padding.all() else values[~padding]
    least, greatest = np.quantile(values, [OUTLIERS, 1 - OUTLIERS], method="nearest").tolist()
    # On a plain background, the outliers are the picture.
    return (least, greatest) if least < greatest else (float(values.min()), float(values.max()))


def extent(image: Image.Image, rgb: Image.Image) -> tuple[float, ...]:
    """The `EXTENT` of an image, given also in 8 bits."""
    if is_deep(image):
        black, white = image.info.get(WINDOW) or (math.nan, math.nan)
        return *value_range(image), _format_levels(image, _values(image))[1], white - black
    return 0, int(np.asarray(rgb).max()), math.nan, math.nan


def window_notices(name: str, extents: NDArray[np.void], rule: LevelRule) -> list[str]:
    """Say if the range that an input's DICOM headers mean to be seen gets only a few greys."""
    widths = extents["window"][~np.isnan(extents["window"])]
    if isinstance(rule, str) or 2 * len(widths) <= len(extents):
        return []
    if (greys := 255 * float(np.median(widths)) / (rule[1] - rule[0])) >= FEWEST_GREYS:
        return []
    return [
        f"{name}: the display window in the DICOM headers gets only {math.ceil(greys)} of 256 "
        f"greys, as black is {rule[0]:g} and white {rule[1]:g}. To see what a viewer shows, train "
        "or embed with model.white_level=window."
    ]


def shared_levels(extents: Iterable[NDArray[np.void] | None]) -> Levels | None:
    """The levels of a data set, from the extents of its inputs. None if it has no deep image."""
    known = np.concatenate([np.empty(0, EXTENT), *(own for own in extents if own is not None)])
    deep = known[~np.isnan(known["format_white"])]
    if not len(deep):
        return None
    return levels_for(float(deep["least"].min()), float(deep["greatest"].max()))


def levels_for(least: float, greatest: float) -> Levels:
    """Round levels that hold these values, so that parts of one data set agree on them."""
    white = _round_level(greatest)
    black = -_round_level(-least) if least < -OVERSHOOT * white else 0.0
    return (black, white) if black < white else (0.0, 1.0)


def eight_bits(image: Image.Image, rule: LevelRule) -> Image.Image:
    """Rescale a deep grey image, which Pillow's own conversion would clip at 255."""
    values = _values(image)
    if rule == "format":
        black, white = _format_levels(image, values)
    elif isinstance(rule, str):
        window = image.info.get(WINDOW) if rule == "window" else None
        black, white = window or levels_for(*value_range(image))
    else:
        black, white = rule
    scaled = np.rint((values - black) * (255 / ((white - black) or 1)))
    grey = scaled.clip(0, 255).astype(np.uint8)
    if "transparency" in image.info:
        grey[np.asarray(image) == image.info["transparency"]] = 255
    return Image.fromarray(grey)


def _values(image: Image.Image) -> NDArray[np.float32]:
    return np.nan_to_num(np.asarray(image).astype(np.float32), copy=False, posinf=0, neginf=0)


def _round_level(value: float) -> float:
    """The first of …, ¼, ½, 1, 3, 7, …, 255, 511, 1023, … that nearly holds the value."""
    value /= 1 + OVERSHOOT
    if value <= 0:
        return 0.0
    if value <= 1:
        return 2.0 ** math.ceil(math.log2(value))
    return 2.0 ** math.ceil(math.log2(value + 1)) - 1


def _format_levels(image: Image.Image, values: NDArray[np.float32]) -> Levels:
    """65,535 for 16 bits; for 32, the first of 1, 255 and 65,535 that holds all, or the range."""
    black, white = min(float(values.min()), 0), float(values.max())
    if image.mode.startswith("I;16") or (image.format == "PPM" and image.mode != "F"):
        return black, 65535
    if black == 0:
        white = next((level for level in (1, 255, 65535) if white <= level), white)
    return black, white
