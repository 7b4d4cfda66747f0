"""DICOM files, through pydicom, which the `dicom` extra installs."""

from pathlib import Path
from types import ModuleType
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from cpjdot.data.images.levels import PADDING, WINDOW
from cpjdot.errors import InputError

SUFFIXES = (".dcm", ".dicom")
# A file starts with 128 bytes of anything, and then these.
MARK_AT, MARK = 128, b"DICM"
# The widest unit comes first. De-identification may empty PatientID, but keeps the UIDs consistent.
UNIT_TAGS = ("PatientID", "StudyInstanceUID", "SeriesInstanceUID")


class NoDecoderError(InputError):
    """A package is missing. The file is not at fault, so it must not be skipped as unreadable."""


def has_mark(file: BinaryIO) -> bool:
    start = file.read(MARK_AT + len(MARK))
    file.seek(0)
    return start[MARK_AT:] == MARK


def is_dicom(path: str | Path) -> bool:
    """By content, since scanners often write files without a suffix."""
    try:
        with Path(path).open("rb") as file:
            return has_mark(file)
    except OSError:
        return False


def unit_ids(path: str | Path) -> dict[str, str]:
    """Read those of `UNIT_TAGS` that are not blank. A file that is no readable DICOM has none."""
    if not is_dicom(path):
        return {}
    read = _pydicom().dcmread
    try:
        header = read(path, stop_before_pixels=True, specific_tags=list(UNIT_TAGS))
        return {tag: text for tag in UNIT_TAGS if (text := str(header.get(tag) or "").strip())}
    except Exception:  # the check of the images names damaged files
        return {}


def read_dataset(file: BinaryIO) -> Any:
    """The header. Pixels stay in the file until `first_frame` asks for them."""
    dataset = _pydicom().dcmread(file, stop_before_pixels=True)
    if "Rows" not in dataset:
        raise ValueError("this DICOM file holds no image")
    return dataset


def first_frame(file: BinaryIO, dataset: Any, *, headers: bool = True) -> Image.Image:
    """Decode the first frame. Grey values are in the modality's units, with bright for high.

    With `headers`, an enhanced file is rescaled too, and the image's `info` holds its padding and
    its display window.
    """
    pixels = _pydicom().pixels
    syntax = dataset.file_meta.TransferSyntaxUID
    decoder = pixels.get_decoder(syntax)
    # Pillow offers to decode "JPEG Extended", and then fails on its usual 12-bit form.
    is_too_deep = syntax == _pydicom().uid.JPEGExtended12Bit and dataset.get("BitsStored", 8) > 8
    if not decoder.is_available or (is_too_deep and "pylibjpeg" not in decoder.available_plugins):
        raise NoDecoderError(
            f"Some DICOM files are compressed as {syntax.name}, which needs a decoder. "
            'Run: pip install "pylibjpeg[all]"'
        )
    file.seek(0)
    values = pixels.pixel_array(_pydicom().dcmread(file) if syntax.is_deflated else file, index=0)
    bits, kind = dataset.get("BitsStored", 32), dataset.PhotometricInterpretation
    if kind == "PALETTE COLOR":
        values = pixels.apply_color_lut(values, dataset)
        bits = 8 * values.itemsize
    if values.ndim == 3:
        return Image.fromarray(np.rint(values * (255 / (2**bits - 1))).astype(np.uint8))
    rescaling = _of_frame(dataset, "PixelValueTransformationSequence") if headers else dataset
    padding = _padding(values, dataset) if headers else None
    window = _window(_of_frame(dataset, "FrameVOILUTSequence")) if headers else None
    if kind == "MONOCHROME1":  # high values are dark
        top = -1 if dataset.get("PixelRepresentation") == 1 else 2**bits - 1
        values = top - values.astype(np.float64)
        if window is not None:
            mirror = float(pixels.apply_modality_lut(np.array([0, top]), rescaling).sum())
            window = mirror - window[1], mirror - window[0]
    values = pixels.apply_modality_lut(values, rescaling)
    is_shallow = bits == 8 and values.min() >= 0 and values.max() <= 255
    image = Image.fromarray(values.astype(np.uint8 if is_shallow else np.float32))
    image.info |= {PADDING: padding, WINDOW: window}
    return image


def _of_frame(dataset: Any, sequence: str) -> Any:
    """Find the first frame's tags of one kind, which an enhanced file keeps in a sequence."""
    for groups in ("PerFrameFunctionalGroupsSequence", "SharedFunctionalGroupsSequence"):
        if dataset.get(groups) and (items := dataset.get(groups)[0].get(sequence)):
            return items[0]
    return dataset


def _padding(stored: NDArray, dataset: Any) -> NDArray[np.bool_] | None:
    """Mark the pixels that only fill the image up to a rectangle."""
    value, limit = dataset.get("PixelPaddingValue"), dataset.get("PixelPaddingRangeLimit")
    if not isinstance(value, int):
        return None
    ends = np.array([value, limit if isinstance(limit, int) else value])
    low, high = np.sort(ends.astype(stored.dtype))  # some files write −2000 as unsigned
    return (low <= stored) & (stored <= high)


def _window(tags: Any) -> tuple[float, float] | None:
    """Return the black and white level of the first display window, if there is a usable one."""
    try:
        centre, width = (float(np.ravel(tags.get(k))[0]) for k in ("WindowCenter", "WindowWidth"))
    except (TypeError, ValueError, IndexError):
        return None
    return (centre - width / 2, centre + width / 2) if width > 0 else None


def _pydicom() -> ModuleType:
    try:
        import pydicom.pixels
    except ImportError:
        raise NoDecoderError(
            "Reading DICOM files needs pydicom, which the `dicom` extra brings. "
            'Run: pip install "pydicom>=3"'
        ) from None
    return pydicom
