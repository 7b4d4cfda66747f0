"""PH2 (Mendonça et al., 2013), from its own `PH2_dataset.txt` or a spreadsheet's copy of that."""

import re
from pathlib import Path

from cpjdot.data.datasets.catalogue import Catalogue, Cells
from cpjdot.errors import InputError
from cpjdot.files.text import read_text
from cpjdot.names import name_key

FILE_NAME = "ph2_dataset.txt"

_DIAGNOSES = {"0": "common nevus", "1": "atypical nevus", "2": "melanoma"}


def parse_file(file: Path) -> Catalogue:
    text = read_text(file)[0]
    separator = r"\|\|?" if "||" in text else r"[\t;,]"
    lines = (line.strip().removeprefix("||") for line in text.splitlines())
    rows = [[cell.strip(' "\t') for cell in re.split(separator, line)] for line in lines]
    headers = (keys for row in rows if "clinical_diagnosis" in (keys := list(map(name_key, row))))
    header = next(headers, None)
    at = header.index("clinical_diagnosis") if header else 2
    rows = [row for row in rows if len(row) > at and re.fullmatch(r"IMD\d+", row[0])]
    if not rows:
        raise InputError(
            f"The layout of {file} is not known. It needs the columns Name and Clinical Diagnosis, "
            "parted by ||, tabs or commas. Restore the file from the download."
        )
    images: Cells = [row[0] for row in rows]
    diagnoses = [_DIAGNOSES.get(row[at], row[at] or None) for row in rows]
    return Catalogue("PH2", images, diagnoses, [None] * len(rows))
