"""The ISIC archive's exports and JSON records, and its challenges of 2018, 2019 and 2020."""

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cpjdot.data.datasets.catalogue import Catalogue, Cells, all_cells, cells, has_columns
from cpjdot.data.tables.files import read_table
from cpjdot.data.tables.table import Table
from cpjdot.errors import InputError

NAME = "ISIC"

_CHALLENGE_COLUMNS = ("MEL", "NV", "BCC", "AK", "AKIEC", "BKL", "DF", "VASC", "SCC", "UNK")


def parse_table(table: Table) -> Catalogue | None:
    if has_columns(table, "isic_id") and table.find("diagnosis", "diagnosis_1", "diagnosis_3"):
        images = cells(table, "isic_id")
    elif has_columns(table, "image_name", "patient_id", "diagnosis", "benign_malignant"):
        images = cells(table, "image_name")  # the challenge of 2020
    else:
        return _parse_challenge(table) if has_columns(table, "image", "mel", "nv") else None
    # The current `diagnosis_3` where a row has one, else the older wording, else a coarser one.
    keys = ("diagnosis_3", "diagnosis", "diagnosis_2", "diagnosis_1")
    rows = zip(*(cells(table, key) for key in keys), strict=True)
    diagnoses = [next(filter(None, row), None) for row in rows]
    return Catalogue(NAME, images, diagnoses, cells(table, "lesion_id"), all_cells(table))


def parse_records(files: Sequence[Path]) -> Catalogue | None:
    """The archive's older downloads keep a JSON record beside each image."""
    files = [file for file in files if re.fullmatch(r"ISIC_\d+(\.json)?", file.name)]
    if not (records := list(map(_clinical, files))):
        return None
    columns: dict[str, Cells] = {
        key: [None if record.get(key) is None else str(record[key]) for record in records]
        for key in sorted({key for record in records for key in record} | {"lesion_id"})
    }
    diagnoses = [record.get("diagnosis_3") or record.get("diagnosis") for record in records]
    return Catalogue(NAME, [file.stem for file in files], diagnoses, columns["lesion_id"], columns)


def _parse_challenge(table: Table) -> Catalogue:
    """One column per class. Lesions are in a second table, whose name differs by year."""
    classes = [column for key in _CHALLENGE_COLUMNS if (column := table.find(key))]
    marks = table.numbers(classes) == 1
    diagnoses = [classes[row.argmax()] if row.sum() == 1 else None for row in marks]
    images = cells(table, "image")
    metadata, groupings = (_beside(table.path, k, images) for k in ("Metadata", "LesionGroupings"))
    lesions = metadata.get("lesion_id", [None] * len(images))
    return Catalogue(NAME, images, diagnoses, lesions, groupings | metadata, repeats_lesions=True)


def _beside(ground_truth: Path, kind: str, images: Cells) -> dict[str, Cells]:
    """The columns of the table that is named like the ground truth, in the order of `images`."""
    file = ground_truth.with_name(ground_truth.name.replace("GroundTruth", kind))
    places = (folder / file.name for folder in (file.parent, file.parent.parent))
    found = next((place for place in places if place.is_file()), None)
    if file == ground_truth or found is None:
        return {}
    table = read_table(found)
    names = cells(table, "image")
    return {
        column.lower(): list(map(dict(zip(names, values, strict=True)).get, images))
        for column, values in all_cells(table).items()
    }


def _clinical(file: Path) -> dict[str, Any]:
    try:
        content = json.loads(file.read_bytes())
        return dict((content.get("meta") or content["metadata"])["clinical"])
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(
            f"{file} is not a whole ISIC record with clinical metadata. Download it again, or "
            "remove it."
        ) from None
