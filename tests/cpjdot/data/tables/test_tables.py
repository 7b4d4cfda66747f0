import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from cpjdot.data.tables import delimited
from cpjdot.data.tables.files import read_table
from cpjdot.errors import InputError
from tests.generated import notice, write

CLEAN = "id,label,x,y\n007,café,0.5,-1250.25\nb,tea,1e-3,3\nc,,2,4.125\n"
SEMICOLONS = CLEAN.replace(",", ";")
LINES = CLEAN.splitlines()

SAME_AS_CLEAN = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "bars": CLEAN.replace(",", "|"),
    "separator line": "sep=;\n" + SEMICOLONS,
    "decimal commas": SEMICOLONS.replace(".", ","),
    "quoted decimal commas": CLEAN.replace("0.5,-1250.25", '"0,5","-1250,25"').replace(
        "4.125", '"4,125"'
    ),
    "thousands points": SEMICOLONS.replace(".", ",").replace("1250", "1.250"),
    "thousands spaces": SEMICOLONS.replace(".", ",").replace("1250", "1\xa0250"),
    "thousands commas": CLEAN.replace("-1250.25", '"-1,250.25"'),
    "minus sign": CLEAN.replace("-1250", "−1250"),
    "header case and spaces": CLEAN.replace("id,label,x,y", " ID , Label,X ,Y"),
    "spaces around cells": CLEAN.replace(",", " , "),
    "blank rows": CLEAN.replace("\nb", "\n\n,,,\n  \nb") + ",,,\n\n",
    "title": "Export, March; final\nLabel,survey\n\n" + CLEAN,
    "padded title": "Export,,,\n,,,\n" + CLEAN,
    "title over semicolons": "Export, March, all sites\n" + SEMICOLONS,
    "pandas index": "\n".join(
        f"{at},{line}" for at, line in zip(["", 0, 1, 2], LINES, strict=True)
    ),
    "r row names": "\n".join([LINES[0], *(f"{at},{LINES[at]}" for at in (1, 2, 3))]),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "numpy header": "# " + CLEAN,
    "repeated header": CLEAN.replace("\nb", f"\n{LINES[0]}\nb"),
    "totals": CLEAN + "Total,,2.501,-1243.125\n",
    "statistics": CLEAN + "\nN,,3,3\nMean,,0.8,-414\nStd. Dev.,,1,723\nTotal (n=3):,,2.5,-1243\n",
    "statistics under the labels": CLEAN + ",mean,0.8,-414\n,SD,1,723\n",
}


@pytest.mark.parametrize("variant", SAME_AS_CLEAN)
def test_ordinary_files_give_the_clean_result(tmp_path, variant):
    table = read_table(write(tmp_path / "t.csv", SAME_AS_CLEAN[variant]))
    assert [name.lower() for name in table.columns] == ["id", "label", "x", "y"]
    assert list(table.text(table.find("id"))) == ["007", "b", "c"]
    assert list(table.text(table.find("label"))) == ["café", "tea", None]
    numbers = table.numbers(table.columns[2:], np.float64)
    assert numbers.tolist() == [[0.5, -1250.25], [0.001, 3], [2, 4.125]]


@pytest.mark.parametrize("start", ["", "Readings\n", "Readings;;\n\n"])
def test_a_header_without_known_names_is_found(tmp_path, start):
    table = read_table(write(tmp_path / "t.csv", start + "a;b;c\n1,5;2,5;3\n4,5;5,5;6\n"))
    assert table.numbers(["a", "b", "c"]).tolist() == [[1.5, 2.5, 3], [4.5, 5.5, 6]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Title\n\nid,x\na,1\n\nb,oops\n", r"row 6, column 'x' holds 'oops'"),
        ('id,x\n"two\nlines",1\nb,\n', r"row 4, column 'x' is blank"),
        ("id,x\na,NaN\nb,inf\n", r"row 2, column 'x' holds 'NaN'.* 1 other cell"),
        ("id,x\na,1e99\n", r"row 2, column 'x' holds '1e99'"),
        ("id;x\na;1,234\nb;5\n", r"row 2, column 'x' holds 1,234, where the mark could"),
        ("id;x\na;0,5\nb;0.5\nc;1,234\n", r"row 4, column 'x' holds 1,234, where the mark could"),
        ("id,x\na,0,5\nb,1,5\n", r"row 2 has 3 cells, and the header has 2"),
        ('id,x\na,1\n"b,2\nc,3\nd",4\n', r"row 3: a quote opens"),
        ("a,0.5\nb,1.5\n", r"no header: row 1"),
        ("id,x,x\na,1,2\n", r"several columns named 'x'"),
        ("id,x\n", r"header and no rows"),
        ("\n\n", r"is empty"),
        (b"PK\x03\x04\x14\0", r"workbook"),
        (b"\0\0\0\x01\x02\x03\x04\x05\x06\x07", r"binary"),
        (b"id,x\ncaf\xc3\xa9,1\nth\xe9,2\n", r"mixes UTF-8"),
    ],
)
def test_faults_are_refused_by_place(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read_table(write(tmp_path / "t.csv", content)).numbers(["x"])


def test_rows_of_statistics_are_named_and_samples_with_such_names_stay(tmp_path):
    table = read_table(write(tmp_path / "t.csv", "x,label\n1,a\n3,b\n2,Mean\n1.4,SD\n"))
    assert len(table) == 2
    assert notice(table, "row 4 ('Mean'), row 5 ('SD')")
    assert len(read_table(write(tmp_path / "t.csv", "label,x\nPR,1\nSD,2\nSD,3\n"))) == 3
    table = read_table(write(tmp_path / "t.csv", "id,x\nAda,1\nMax,2\n"))
    assert len(table) == 2
    assert notice(table, "('Max') is taken for a sample")


def test_two_spellings_of_a_column_are_ambiguous(tmp_path):
    table = read_table(write(tmp_path / "t.csv", "label,Label\na,b\n"))
    with pytest.raises(InputError, match="label, Label"):
        table.find("label")


def test_a_guessed_code_page_is_shown_and_can_be_overruled(tmp_path):
    path = write(tmp_path / "t.csv", "id,label\na,żółw\n".encode("cp1250"))
    assert "cp1252, which gives '¿ó³w'" in notice(read_table(path), "not UTF-8")
    table = read_table(path, "cp1250")
    assert list(table.text("label")) == ["żółw"]
    assert not table.notices


def test_rows_keep_their_numbers_across_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "CHUNK_CELLS", 6)
    table = read_table(
        write(tmp_path / "t.csv", "x,y\n" + "".join(f"{n},0\n\n" for n in range(60)))
    )
    assert table.numbers(["x"]).ravel().tolist() == list(range(60))
    assert table.rows.tolist() == list(range(2, 122, 2))


def test_parquet_from_pandas(tmp_path):
    frame = pd.DataFrame(
        {"Label": [1.0, np.nan, 2.0], "group": pd.Categorical(["p", "q", None]), "x": [1, 2, 3]},
        index=["a", "b", "c"],
    )
    frame.to_parquet(tmp_path / "t.parquet")
    table = read_table(tmp_path / "t.parquet")
    assert list(table.text(table.find("id"))) == ["a", "b", "c"]
    assert list(table.text(table.find("label"))) == ["1", None, "2"]
    assert list(table.text("group")) == ["p", "q", None]


def test_a_truncated_or_newer_parquet_file_is_refused(tmp_path):
    path = tmp_path / "t.parquet"
    pq.write_table(pa.table({"x": [1]}).replace_schema_metadata({"format_version": "99"}), path)
    with pytest.raises(InputError, match="format version 99"):
        read_table(path)
    with pytest.raises(InputError, match="damaged"):
        read_table(write(path, path.read_bytes()[:-9]))


@pytest.mark.parametrize(
    "cells",
    [
        ('"[1.5, 2]"', '"[3, 4]"'),
        ('"[ 1.5\n  2. ]"', "[3. 4.]"),
        ('"1.5,2"', '"3, 4"'),
        ('"1,5 2,0"', '"3,0 4,0"'),
        ('"[1,5; 2]"', '"[3;4]"'),
    ],
)
def test_vectors_in_text(tmp_path, cells):
    table = read_table(write(tmp_path / "t.csv", "id,features\na,{}\nb,{}\n".format(*cells)))
    assert table.vectors("features").tolist() == [[1.5, 2], [3, 4]]


@pytest.mark.parametrize("cell", ["0,5, 1,25", "1,234 2,345"])
def test_ambiguous_commas_in_vectors_are_refused(tmp_path, cell):
    with pytest.raises(InputError, match=r"row 2, column 'features' .* could part decimals or"):
        read_table(write(tmp_path / "t.csv", f'id,features\na,"{cell}"\n')).vectors("features")


@pytest.mark.parametrize(
    ("last", "message"),
    [([5.0], "has 1 number instead of 2"), (None, "has 0 numbers"), ([5.0, np.nan], "holds 'nan'")],
)
def test_bad_vectors_are_refused_by_row(tmp_path, last, message):
    rows = {"id": ["a", "b", "c"], "features": [[1.0, 2.0], [3.0, 4.0], last]}
    pq.write_table(pa.table(rows), tmp_path / "t.parquet")
    with pytest.raises(InputError, match=f"row 3, column 'features' {message}"):
        read_table(tmp_path / "t.parquet").vectors("features")
