import json
import pickle

import numpy as np
import pytest
from openpyxl import Workbook
from scipy.io import loadmat, savemat

from cpjdot.data.inputs import read_samples
from cpjdot.errors import InputError
from tests.generated import notice, write

RECORDS = [{"id": "007", "label": "café", "x": 0.5}, {"id": "b", "label": None, "x": 3}]


def columns(samples):
    return list(samples.ids), list(samples.labels), samples.features.tolist()


CLEAN = (["007", "b"], ["café", None], [[0.5], [3]])


def test_a_workbook_with_a_title_totals_and_other_sheets(tmp_path):
    book = Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("Data")
    for row in (
        ["Export"],
        [],
        ["ID", "Label ", "x"],
        [7, "café", 0.5],
        ["b", None, "3"],
        ["Total", None, 3.5],
    ):
        sheet.append(row)
    sheet["A4"].number_format = "000"
    book.save(tmp_path / "t.xlsx")
    samples = read_samples(tmp_path / "t.xlsx")
    assert columns(samples) == CLEAN
    assert notice(samples, "longest sheet, 'Data'")
    sheet["C5"] = "#DIV/0!"
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(InputError, match="row 5, column 'x' holds '#DIV/0!'"):
        read_samples(tmp_path / "t.xlsx")
    with pytest.raises(InputError, match="not a whole workbook"):
        read_samples(write(tmp_path / "t.xlsx", (tmp_path / "t.xlsx").read_bytes()[:-50]))


@pytest.mark.parametrize(
    "content",
    [
        "\n".join(map(json.dumps, RECORDS)),
        "\r\n\r\n".join(json.dumps(r, ensure_ascii=False) for r in RECORDS).encode("utf-16"),
        json.dumps(RECORDS, indent=2).encode("utf-8-sig"),
    ],
)
def test_json_records(tmp_path, content):
    assert columns(read_samples(write(tmp_path / "t.jsonl", content))) == CLEAN


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("t.jsonl", '{"x": 1}\n\n{"x": \n', "line 3 is not a whole JSON record"),
        ("coco.json", '{"images": [], "annotations": []}', "is JSON, but row 1 is no record"),
        ("f.pt", b"PK\x03\x04", r"PyTorch file.*np\.savez"),
        ("f.bin", pickle.dumps([1, 2, 3]), "Python pickle"),
        ("f", b"\x89HDF\r\n", "HDF5"),
        ("f.xls", b"\xd0\xcf\x11\xe0", r"plain \.xlsx"),
        ("f.csv.gz", b"\x1f\x8b", "Unpack"),
        ("f.nii.gz", b"\x1f\x8b", "volume of images"),
        ("f.npy", b"\x93NUMPY", "single NumPy array"),
        ("photos/f.HEIC", b"", "f.HEIC is an image of a type that is not read. Convert"),
    ],
)
def test_other_formats_are_named(tmp_path, name, content, message):
    write(tmp_path / name, content)
    with pytest.raises(InputError, match=message):
        read_samples(tmp_path / name.partition("/")[0])


def test_the_remedy_for_matlab_works(tmp_path):
    savemat(tmp_path / "f.mat", {"fts": np.eye(2), "labels": np.array([1, 2])})
    with pytest.raises(InputError, match=r"MATLAB file.*scipy\.io\.loadmat.*np\.savez"):
        read_samples(tmp_path / "f.mat")
    arrays = loadmat(tmp_path / "f.mat")
    np.savez(tmp_path / "f.npz", features=arrays["fts"], labels=arrays["labels"])
    assert list(read_samples(tmp_path / "f.npz").labels) == ["1", "2"]
