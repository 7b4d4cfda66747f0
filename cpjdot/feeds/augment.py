"""The plain, weak and strong views of an image. All randomness comes from the given generator."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from PIL import Image, ImageEnhance, ImageOps

Pixels = NDArray[np.uint8]
Operation = Callable[[Image.Image, int], Image.Image]

GREY = 127
OPERATIONS_PER_VIEW = 2
CUTOUT_FRACTION = 16 / 224


def plain_view(image: Image.Image, side: int) -> Pixels:
    """The central square, [side, side, 3]."""
    left, top = (image.width - side) // 2, (image.height - side) // 2
    return np.asarray(image.crop((left, top, left + side, top + side)))


def weak_view(image: Image.Image, side: int, generator: Generator) -> Pixels:
    """A random square, mirrored half of the time."""
    return np.asarray(_crop_and_flip(image, side, generator))


def strong_view(image: Image.Image, side: int, generator: Generator) -> Pixels:
    """A weak view, then RandAugment (Cubuk et al., 2020), then a small grey square."""
    image = _crop_and_flip(image, side, generator)
    operations = list(OPERATIONS.values())
    for chosen in generator.integers(len(operations), size=OPERATIONS_PER_VIEW):
        level = int(generator.integers(1, 10)) * (-1, 1)[generator.integers(2)]
        if generator.random() < 0.5:
            image = operations[chosen](image, level)
    patch = max(1, round(side * CUTOUT_FRACTION))
    top, left = generator.integers(side - patch + 1, size=2).tolist()
    image.paste((GREY,) * 3, (left, top, left + patch, top + patch))
    return np.asarray(image)


def _crop_and_flip(image: Image.Image, side: int, generator: Generator) -> Image.Image:
    left, top = generator.integers((image.width - side + 1, image.height - side + 1)).tolist()
    image = image.crop((left, top, left + side, top + side))
    return ImageOps.mirror(image) if generator.random() < 0.5 else image


def _enhance(kind: Callable[[Image.Image], Any]) -> Operation:
    return lambda image, level: kind(image).enhance(_kept_share(level))


def _kept_share(level: int) -> float:
    return 0.05 + 0.09 * abs(level)


def _soften(image: Image.Image, level: int) -> Image.Image:
    """The pixels of `ImageEnhance.Sharpness`, whose 3 × 3 filter is several times slower."""
    pixels = np.array(image)
    wide = pixels.astype(np.uint16)
    columns = wide[:-2] + wide[1:-1] + wide[2:]
    total = columns[:, :-2] + columns[:, 1:-1] + columns[:, 2:] + 4 * wide[1:-1, 1:-1]
    pixels[1:-1, 1:-1] = (total + 6) // 13
    return Image.blend(Image.fromarray(pixels), image, _kept_share(level))


def _affine(coefficient: int, *, in_pixels: bool = False) -> Operation:
    """Moves one coefficient of the identity map by 0.03 per level."""

    def operation(image: Image.Image, level: int) -> Image.Image:
        matrix = [1.0, 0.0, 0.0, 0.0, 1.0, 0.0]
        matrix[coefficient] = 0.03 * level * (image.width if in_pixels else 1)
        return image.transform(image.size, Image.Transform.AFFINE, matrix)

    return operation


# torchvision's RandAugment draws from torch's global generator, so it cannot serve here.
# A level is ±1 to ±9; only the geometric operations use its sign.
OPERATIONS: dict[str, Operation] = {
    "identity": lambda image, _: image,
    "autocontrast": lambda image, _: ImageOps.autocontrast(image),
    "equalize": lambda image, _: ImageOps.equalize(image),
    "brightness": _enhance(ImageEnhance.Brightness),
    "colour": _enhance(ImageEnhance.Color),
    "contrast": _enhance(ImageEnhance.Contrast),
    "sharpness": _soften,
    "posterize": lambda image, level: ImageOps.posterize(image, 4 + int(0.4 * abs(level))),
    "solarize": lambda image, level: ImageOps.solarize(image, 256 - int(25.6 * abs(level))),
    "rotate": lambda image, level: image.rotate(3 * level),
    "shear x": _affine(1),
    "shear y": _affine(3),
    "translate x": _affine(2, in_pixels=True),
    "translate y": _affine(5, in_pixels=True),
}
