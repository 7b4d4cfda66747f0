"""Labels as they arrive: in batches, as corrections, and from annotation tools."""

import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from openpyxl import Workbook

from cpjdot.data.inputs import read_samples
from cpjdot.data.load import load_task, read_domains
from cpjdot.errors import InputError
from cpjdot.settings.data import DataSettings
from cpjdot.settings.loading import load_settings, parse_assignments
from pipelines.check import parse_args
from tests.generated import caveat, notice, task_of, write, write_features, write_image

RELEASED = DataSettings(reader_version=1)


def folder(path, images, **sheets):
    """Sheets are given as `1=cat 2=dog`, where 1 stands for the image 1.png."""
    for name in images.split():
        write_image(path / f"{name}.png")
    for name, cells in sheets.items():
        rows = (cell.replace("=", ".png,") for cell in cells.split())
        write(path / f"{name}.csv", "\n".join(["filename,label", *rows]))
    return path


def labels(samples):
    """The labels in the order of the images' names."""
    names = [path.rpartition("/")[2] for path in samples.paths]
    return " ".join(label or "-" for _, label in sorted(zip(names, samples.labels, strict=True)))


@pytest.mark.parametrize(
    ("images", "sheets", "expected", "words", "released"),
    [
        ("a/1 b/2 unlabeled/3 4", {"labels": "3=b"}, "a b b -", "adds 1 label", "- - b -"),
        ("a/1 b/2 3", {"labels": "3=c"}, "a b c", "adds 1 label", "- - c"),
        ("a/1 b/2 b/3", {"labels": "1=B 2=a"}, "b a b", "a/1.png from a to b", "a b b"),
        ("a/1 b/2 3", {"labels": "1=0 2=1 3=1"}, "a b b", "0 as a, 1 as b", "0 1 1"),
        ("1/1 2/2", {"labels": "1=0 2=1"}, "1 2", "0 as 1, 1 as 2", "1 2"),
        ("x/1 x/2 y/3", {"labels": "1=a 2=b"}, "a b -", "not taken for classes", "a b -"),
        ("a/1 b/2", {"labels": "1=? 2=b"}, "a b", "erases nothing: a/1.png", "a b"),
        ("1 2 3", {"labels": "1=a", "batch2": "2=b"}, "a b -", "batch2.csv adds", "a - -"),
        ("1 2", {"labels": "1=a", "monday": "2=b"}, "a -", "not read: monday.csv", "a -"),
        ("1 2", {"labels": "1=a 2=a", "corrections": "2=b"}, "a b", "from a to b", "a a"),
        ("1 2", {"labels1": "1=a 2=?", "labels2": "1=A 2=b"}, "a b", "labels2.csv adds 1", None),
    ],
)
def test_sheets_add_to_folders_and_to_each_other(
    tmp_path, images, sheets, expected, words, released
):
    samples = read_samples(folder(tmp_path, images, **sheets))
    assert labels(samples) == expected and notice(samples, words)
    if released:
        assert labels(read_samples(tmp_path, RELEASED)) == released


def test_sheets_that_disagree_need_an_order(tmp_path):
    source = folder(tmp_path / "source", "a/1 b/2")
    target = folder(tmp_path / "target", "1 2 3", labels1="1=a 2=a", labels2="2=b 9=a")
    with pytest.raises(InputError, match=r"labels2.csv says 'b' of 2.png.* data.label_files"):
        read_samples(target)
    changes = parse_assignments(["data.label_files=[target/labels2.csv, target/labels1.csv]"])
    changes |= {"data.source": str(source), "data.target": str(target)}
    domain = read_domains(load_settings(None, changes, folder=tmp_path).data).target
    assert labels(domain) == "a a -" and notice(domain, "2.png from b to a")
    assert "row 3" in caveat(domain, "no sample for 1 labelled row")


def test_label_files_find_rows_by_ids_that_a_spreadsheet_has_touched(tmp_path):
    source = write_features(tmp_path / "s.csv", "ab")
    columns = {"id": ["007", "008", "=1", "x"], "split": ["unlabeled"] * 4}
    target = write_features(tmp_path / "t.csv", [None] * 4, **columns)

    def read(sheet):
        files = [str(write(tmp_path / "labels.csv", sheet))]
        return read_domains(DataSettings(source=str(source), target=str(target), label_files=files))

    domain = read("id;label\n7;a\n008;\n'=1;B\nx;?\n").target
    assert list(domain.labels) == ["a", None, "b", None]
    assert list(domain.splits[:3]) == [None, "unlabeled", None]
    for sheet, words in {
        "id,label\n1,a\n": "names no sample",
        "id,note\nx,a\n": "no column named label",
        "id,label\nx,a\nx,b\n": "says both 'a' and 'b' of x",
    }.items():
        with pytest.raises(InputError, match=words):
            read(sheet)


def test_a_second_target_is_refused(capsys):
    with pytest.raises(SystemExit, match="2"):
        parse_args(["--target", "one.csv", "--target", "two.csv"])
    assert "--target is given twice" in capsys.readouterr().err


def studio_task(number, link, *choices):
    done = [{"result": [{"value": {"choices": [choice]}}]} for choice in choices]
    return {"id": number, "data": {"image": link}, "annotations": done}


EXPORTS = {
    "export.csv": "annotation_id,annotator,animal,id,image,lead_time\n"
    "1,1,cat,11,/data/upload/3/0a1b2c3d-a_1.png,2.5\n"
    "2,2,cat,11,/data/upload/3/0a1b2c3d-a_1.png,3.5\n"
    "3,1,dog,12,/data/upload/3/9f8e7d6c-b.png,1.5\n",
    "project-1-at-noon.json": json.dumps(
        [
            studio_task(1, "/data/local-files/?d=elsewhere/data/a%201.png", "cat", "cat"),
            studio_task(2, "s3://bucket/data/b.png", "dog"),
        ]
    ),
    "data/_classes.csv": "filename, cat, dog\na 1.png, 1, 0\nb.png, 0, 1\n",
    "labels.json": json.dumps({"classes": ["dog", "cat"], "labels": {"a 1": 1, "b": 0}}, indent=1),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_exports_of_annotation_tools(tmp_path, name):
    images = [str(write_image(tmp_path / "data" / file)) for file in ("a 1.png", "b.png")]
    for given in (write(tmp_path / name, EXPORTS[name]), tmp_path):
        samples = read_samples(given)
        assert (list(samples.paths), list(samples.labels)) == (images, ["cat", "dog"])


def test_exports_that_cannot_be_used_say_why(tmp_path):
    with pytest.raises(InputError, match=r"such as a_1.png, are not under .* not downloaded"):
        read_samples(write(tmp_path / "export.csv", EXPORTS["export.csv"]))
    tasks = json.dumps([studio_task(1, "/data/upload/1/1.png", "cat", "dog")])
    with pytest.raises(InputError, match="several choices"):
        read_samples(write(tmp_path / "export.json", tasks))
    write(tmp_path / "both/_classes.csv", "filename,a,b\n1.png,1,1\n2.png,0,1\n")
    samples = read_samples(folder(tmp_path / "both", "1 2"))
    assert labels(samples) == "- b" and caveat(samples, "several classes in 1 row")


def test_altered_copies_form_one_group(tmp_path):
    names = [
        f"{photo}_jpg.rf.{n:032x}" for n, photo in enumerate(["a/1", "a/1", "a/2", "b/1", "b/1"])
    ]
    one, two = "1_jpg (a)", "1_jpg (b)"
    assert list(read_samples(folder(tmp_path, " ".join(names))).groups) == [
        one,
        one,
        None,
        two,
        two,
    ]
    assert read_samples(tmp_path, RELEASED).groups is None


def test_class_numbers_of_hugging_face_are_matched_by_name(tmp_path):
    def table(name, names=None):
        info = json.dumps({"info": {"features": {"label": {"names": names}}}})
        cells = {"features": [[0.5], [1.5], [2.5]], "label": [0, 1, 1]}
        pq.write_table(pa.table(cells, metadata={"huggingface": info}), tmp_path / name)
        return str(tmp_path / name)

    def target(*paths, **data):
        return read_domains(DataSettings(source=paths[0], target=paths[1], **data)).target

    named, swapped, bare = table("s", ["cat", "dog"]), table("t", ["dog", "cat"]), table("u")
    assert list(target(named, swapped).labels) == ["dog", "cat", "cat"]
    assert list(target(named, bare).labels) == ["cat", "dog", "dog"]
    assert notice(target(bare, swapped), "0 is dog")
    assert list(target(named, swapped, reader_version=1).labels) == ["0", "1", "1"]


def test_merged_cells_hold_for_their_rows_and_bare_formulas_are_named(tmp_path):
    book = Workbook()
    for row in (["Ward 3"], ["patient", "x", "label"], ["P1", 0.5, "a"], [None, 1.5, '="b"']):
        book.active.append(row)
    book.active.merge_cells("A1:C1")
    book.active.merge_cells("A3:A4")
    book.save(tmp_path / "t.xlsx")
    samples = read_samples(tmp_path / "t.xlsx")
    assert list(samples.groups) == ["P1", "P1"] and "C4" in notice(samples, "1 formula without")
    assert list(read_samples(tmp_path / "t.xlsx", RELEASED).groups) == ["P1", None]


def test_doubtful_group_columns_are_pointed_out(tmp_path):
    source = write_features(tmp_path / "s.csv", "ab")
    first_rows = [None if row % 2 else f"P{row}" for row in range(40)]
    task = task_of(source, write_features(tmp_path / "t.csv", "ab" * 20, patient=first_rows))
    assert caveat(task, "20 of 40 rows are blank in the column patient")
    arms = write_features(tmp_path / "t.csv", "ab" * 18, Group=["low", "mid", "high"] * 12)
    settings = load_settings("auto", {"data.source": str(source), "data.target": str(arms)})
    assert "data.group_by=none" in notice(load_task(settings), "makes only 3 groups")
    with pytest.raises(InputError, match=r"data.group_by=none"):
        task_of(source, arms)


@pytest.mark.parametrize(
    ("in_source", "data", "is_class", "warns"),
    [
        (1, {}, False, True),
        (4, {}, True, True),
        (40, {}, True, False),
        (1, {"class_map": {"NA": "NA"}}, True, False),
        (1, {"reader_version": 1}, True, True),
    ],
)
def test_a_marker_that_the_source_has_too(tmp_path, in_source, data, is_class, warns):
    source = write_features(tmp_path / "s.csv", [*"ab" * 20, *["NA"] * in_source])
    target = write_features(tmp_path / "t.csv", ["a", "b", "NA", "NA"] * 10)
    task = task_of(source, target, **data)
    assert ("NA" in task.classes, any("NA labels" in c for c in task.caveats)) == (is_class, warns)


def test_a_class_with_a_stray_mark_is_pointed_out(tmp_path):
    source = write_features(tmp_path / "s.csv", ["high", "high.", "A+", "A-"])
    task = task_of(source, write_features(tmp_path / "t.csv", ["high"] * 20))
    assert "apart: 'high', 'high.'. If" in notice(task, "punctuation")
