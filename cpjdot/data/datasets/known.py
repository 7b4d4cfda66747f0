"""Recognising a known data set of skin lesions by its table of diagnoses."""

import re
from collections.abc import Sequence
from pathlib import Path

from cpjdot.data.datasets import derm7pt, ham10000, isic, ph2
from cpjdot.data.datasets.catalogue import Catalogue
from cpjdot.data.readers.files import is_image
from cpjdot.data.tables.files import read_table
from cpjdot.data.tables.table import Table
from cpjdot.errors import InputError
from cpjdot.files.paths import locate
from cpjdot.names import listing

# The folder that holds a download may be this many levels above its table of labels.
TABLE_DEPTH = 3

_TABLE_NAME = re.compile(
    r"(meta|train)\.csv|.*(metadata|groundtruth).*\.(csv|tab|tsv)|ham10000_metadata"
)


def parse_catalogue(table: Table) -> Catalogue | None:
    """A table's entries, if its columns are those of a known data set."""
    if table.find("label", "path", "features"):
        return None
    return ham10000.parse_table(table) or derm7pt.parse_table(table) or isic.parse_table(table)


def image_folder(catalogue: Catalogue, table: Path, root: str | None) -> Path:
    """Where the images lie if the input is the table itself."""
    if root is not None:
        return locate(root)
    is_nested = catalogue.dataset == derm7pt.NAME and table.parent.name == "meta"
    return table.parents[1] if is_nested else table.parent


def find_catalogue(folder: Path, files: Sequence[Path]) -> Catalogue | None:
    """The known data set among a folder's `files`, or None if there is none."""
    near = [f for f in files if not is_image(f) and len(f.parts) - len(folder.parts) <= TABLE_DEPTH]
    if any(file.name.lower().startswith("ham10000_metadata") for file in near):
        # HAM10000's official download also holds the test set of the 2018 challenge.
        near = [file for file in near if not file.name.startswith("ISIC2018_Task3_Test")]
    found = {file: catalogue for file in near if (catalogue := _parse(file))}
    if not found:
        return isic.parse_records(near)
    first, *others = found.values()
    if any(other != first for other in others):
        names = listing(str(file.relative_to(folder)) for file in found)
        raise InputError(
            f"{folder} holds several tables of diagnoses: {names}. Give the folder of one data "
            "set, or the table itself."
        )
    return first


def _parse(file: Path) -> Catalogue | None:
    name = file.name.lower()
    if name == ph2.FILE_NAME:
        return ph2.parse_file(file)
    if not _TABLE_NAME.fullmatch(name):
        return None
    try:
        table = read_table(file)
    except InputError:
        if "ham10000" in name or b"isic_" in file.read_bytes()[:4096].lower():
            raise
        return None  # somebody's own notes, which happen to be called metadata
    if name == "train.csv" and not table.find("benign_malignant"):
        return None  # only the challenge of 2020 comes under this name; others are a user's split
    return parse_catalogue(table)
