"""Formats that are not read, each named for what it is, with the way to one that is."""

from pathlib import Path
from typing import NamedTuple

from cpjdot.errors import InputError

_NPZ = "and save its arrays with np.savez('data.npz', features=..., labels=...)"
_PARQUET = ".to_parquet('data.parquet')"


class Format(NamedTuple):
    """A file is of a format if it has one of its suffixes, or else starts with one of its marks."""

    name: str
    suffixes: str
    marks: tuple[bytes, ...]
    remedy: str


_FORMATS = (
    Format(
        "a MATLAB file",
        ".mat",
        (b"MATLAB",),
        f"Open it with scipy.io.loadmat (h5py for version 7.3), {_NPZ}",
    ),
    Format("a PyTorch file", ".pt .pth .ckpt", (), f"Open it with torch.load, {_NPZ}"),
    Format(
        "a safetensors file",
        ".safetensors",
        (),
        f"Open it with safetensors.numpy.load_file, {_NPZ}",
    ),
    Format(
        "a Python pickle, and opening one can run code",
        ".pkl .pickle .joblib",
        (b"\x80\x02", b"\x80\x03", b"\x80\x04\x95", b"\x80\x05\x95"),
        f"If you trust it, open it with pickle or joblib, {_NPZ}",
    ),
    Format("a single NumPy array", ".npy", (b"\x93NUMPY",), f"Open it with np.load, {_NPZ}"),
    Format("an HDF5 file", ".h5 .hdf5 .hdf .h5ad", (b"\x89HDF",), f"Open it with h5py, {_NPZ}"),
    Format(
        "an Arrow file",
        ".feather .arrow .ipc",
        (b"ARROW1",),
        f"Convert it with pandas.read_feather(path){_PARQUET}; a Hugging Face Dataset has "
        "to_parquet too",
    ),
    Format(
        "a TensorFlow record file",
        ".tfrecord .tfrecords .tfrec",
        (),
        "Write its images to a folder for each class",
    ),
    Format("an R data file", ".rds .rdata .rda", (), "Save its table in R with write.csv"),
    Format("an SPSS file", ".sav .zsav", (b"$FL2", b"$FL3"), "Save it in SPSS as CSV"),
    Format(
        "a Stata file",
        ".dta",
        (b"<stata_dta>",),
        f"Convert it with pandas.read_stata(path){_PARQUET}",
    ),
    Format(
        "a SAS file",
        ".sas7bdat .xpt",
        (),
        f"Convert it with pandas.read_sas(path, encoding='latin-1'){_PARQUET}",
    ),
    Format("a Weka file", ".arff", (), "Save it in Weka as CSV"),
    Format(
        "a LIBSVM file",
        ".libsvm .svm .svmlight",
        (),
        f"Open it with sklearn.datasets.load_svmlight_file, make it dense, {_NPZ}",
    ),
    Format(
        "an SQLite database", ".sqlite .sqlite3", (b"SQLite format 3",), "Export the table as CSV"
    ),
    Format(
        "a spreadsheet in another format than .xlsx, or one with a password",
        ".xls .xlsb .ods .numbers",
        (b"\xd0\xcf\x11\xe0",),
        "Save it as a plain .xlsx workbook, or as CSV",
    ),
    Format(
        "a document",
        ".pdf .doc .docx .odt .rtf .html .htm .xml",
        (b"%PDF-",),
        "Copy its table into a spreadsheet, and save that as .xlsx or CSV",
    ),
    Format(
        "a volume of images",
        ".nii .nii.gz .nrrd .mha .mhd",
        (),
        "Save its slices as PNG files, in a folder for each patient within each class's folder",
    ),
    Format(
        "a whole-slide image",
        ".svs .ndpi .mrxs",
        (),
        "Cut it into PNG tiles, in a folder for each slide within each class's folder",
    ),
    Format(
        "an image of a type that is not read",
        ".heic .heif .avif .jxl .jp2 .cr2 .nef .arw .dng .psd .svg .exr",
        (),
        "Convert it to JPEG or PNG",
    ),
    Format(
        "a video or a sound",
        ".mp4 .mov .avi .mkv .wav .mp3 .flac",
        (),
        "Give images, or features in a table",
    ),
    Format(
        "an archive or a compressed file",
        ".zip .tar .tgz .gz .bz2 .xz .zst .7z .rar",
        (b"\x1f\x8b", b"7z\xbc\xaf", b"Rar!\x1a", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"),
        "Unpack it, and give the folder or table inside",
    ),
)


def format_by_name(name: str) -> Format | None:
    name = name.lower()
    return next((kind for kind in _FORMATS if name.endswith(tuple(kind.suffixes.split()))), None)


def refuse_other_format(path: Path, start: bytes) -> None:
    """Raise if the file, which starts with these bytes, is of a known format that is not read."""
    kind = format_by_name(path.name)
    if path.suffix.lower() == ".xls" and not start.startswith((b"\xd0\xcf", b"<", b"\x09")):
        kind = None  # many programs give this suffix to plain text
    if kind := kind or next((k for k in _FORMATS if k.marks and start.startswith(k.marks)), None):
        raise InputError(f"{path} is {kind.name}. {kind.remedy}.")
