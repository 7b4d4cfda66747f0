"""DICOM files, through pydicom, which the `dicom` extra installs."""

from pathlib import Path
from types import ModuleType
from typing import Any, BinaryIO

import numpy as np
from PIL import Image

from cpjdot.errors import InputError

SUFFIXES = (".dcm", ".dicom")
# A file starts with 128 bytes of anything, and then these.
MARK_AT, MARK = 128, b"DICM"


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


def patient_id(path: str | Path) -> str | None:
    """From the header alone. None if it is blank, or if the file is no readable DICOM file."""
    if not is_dicom(path):
        return None
    read = _pydicom().dcmread
    try:
        header = read(path, stop_before_pixels=True, specific_tags=["PatientID"])
        return str(header.get("PatientID") or "").strip() or None
    except Exception:  # the check of the images names damaged files
        return None


def read_dataset(file: BinaryIO) -> Any:
    """The header. Pixels stay in the file until `first_frame` asks for them."""
    dataset = _pydicom().dcmread(file, stop_before_pixels=True)
    if "Rows" not in dataset:
        raise ValueError("this DICOM file holds no image")
    return dataset


def first_frame(file: BinaryIO, dataset: Any) -> Image.Image:
    """Grey values in the modality's units, with bright for high. Display windows are ignored."""
    pixels = _pydicom().pixels
    syntax = dataset.file_meta.TransferSyntaxUID
    if not pixels.get_decoder(syntax).is_available:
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
    if kind == "MONOCHROME1":  # high values are dark
        is_signed = dataset.get("PixelRepresentation") == 1
        values = (-1 if is_signed else 2**bits - 1) - values.astype(np.float64)
    values = pixels.apply_modality_lut(values, dataset)
    is_shallow = bits == 8 and values.min() >= 0 and values.max() <= 255
    return Image.fromarray(values.astype(np.uint8 if is_shallow else np.float32))


def _pydicom() -> ModuleType:
    try:
        import pydicom.pixels
    except ImportError:
        raise NoDecoderError(
            "Reading DICOM files needs pydicom, which the `dicom` extra brings. "
            'Run: pip install "pydicom>=3"'
        ) from None
    return pydicom
