import shutil
from itertools import combinations

import numpy as np
import pytest

from cpjdot.data.domain import Domain, texts
from cpjdot.data.groups.copies import group_copies
from cpjdot.data.inputs import read_samples
from cpjdot.data.splitting.few_shot import PARTS
from cpjdot.errors import InputError
from tests.generated import (
    caveat,
    notice,
    task_of,
    write_class_folders,
    write_dicom,
    write_features,
    write_image,
)

PATIENTS = [f"p{row // 4}" for row in range(48)]


@pytest.fixture
def source(tmp_path):
    return write_features(tmp_path / "source.csv", "ab" * 3)


@pytest.fixture
def photos(tmp_path):
    return write_class_folders(tmp_path / "source", "ab", images=1)


def is_whole(task, subject):
    """Whether no subject, as this function of an id gives it, is in two parts."""
    parts = [set(map(subject, task.part(part).ids)) for part in PARTS]
    return not any(one & other for one, other in combinations(parts, 2))


def patient(name):
    return int(name[-3:]) // 4


@pytest.mark.parametrize(
    "column",
    [
        *("patient", "PatientID", "Subject No", "case_id", "slide", "MRN", "patient_nbr"),
        *("bcr_patient_barcode", "case_submitter_id", "slide_filename", "ID_patient"),
    ],
)
def test_a_column_of_subjects_groups_and_is_no_feature(tmp_path, source, column):
    target = write_features(tmp_path / "t.csv", "ab" * 24, **{column: np.arange(48) // 4})
    task = task_of(source, target)
    assert is_whole(task, patient) and task.feature_names == ("x", "y")
    assert notice(task, f"grouped by the column {column}, into 12 groups")
    assert not task.caveats


def test_the_widest_unit_wins_and_a_narrower_one_fills_its_blanks(tmp_path):
    columns = {"lesion_id": [1, 2, 3, 3], "patient_id": ["P1", "p1", "NA", None]}
    samples = read_samples(write_features(tmp_path / "t.csv", "abab", **columns))
    assert list(samples.groups) == ["P1", "P1", "lesion_id 3", "lesion_id 3"]


def test_a_lesion_stays_with_the_patient_that_one_of_its_rows_names(tmp_path):
    columns = {"lesion_id": [1, 1, 2], "patient_id": [None, "P1", None]}
    samples = read_samples(write_features(tmp_path / "t.csv", "aba", **columns))
    assert list(samples.groups) == ["P1", "P1", "lesion_id 2"]


@pytest.mark.parametrize(
    ("layout", "setting"), [("{0}/P{1}/{2}", "subfolder"), ("all/P{1}/{2}", "folder")]
)
def test_folders_in_a_table_are_noticed_and_can_group(tmp_path, source, layout, setting):
    ids = [layout.format("ab"[row % 2], row // 4, f"{row:03}") for row in range(48)]
    target = write_features(tmp_path / "t.csv", "ab" * 24, id=ids)
    assert f"data.group_by={setting}" in caveat(task_of(source, target), "the split ignores")
    task = task_of(source, target, group_by=setting)
    assert is_whole(task, patient) and not task.caveats


def test_subjects_in_listed_paths_beside_other_ids(tmp_path):
    paths = ["patient_1/x.png", "patient_1/y.png", "patient_12/x.png"]
    for path in paths:
        write_image(tmp_path / path)
    rows = [f"{row},{path},a" for row, path in enumerate(paths)]
    (tmp_path / "t.csv").write_text("\n".join(["id,path,label", *rows]))
    assert list(read_samples(tmp_path / "t.csv").groups) == ["patient_1", "patient_1", "patient_12"]


def test_a_setting_names_the_column_and_a_wrong_name_is_refused(tmp_path, source):
    target = write_features(tmp_path / "t.csv", "ab" * 24, Herd=PATIENTS)
    assert not is_whole(task_of(source, target), patient)
    assert is_whole(task_of(source, target, group_by="herd"), patient)
    with pytest.raises(InputError, match=r"data.group_by is heard, and .* has no such column"):
        task_of(source, target, group_by="heard")


def test_a_column_of_subjects_is_never_ignored_in_silence(tmp_path, source):
    plain = write_features(tmp_path / "t.csv", "ab" * 24, patient=PATIENTS)
    assert "data.group_by=patient" in caveat(task_of(source, plain, group_by="group"), "ignored")
    assert not task_of(source, plain, group_by="none").caveats
    finer = write_features(
        tmp_path / "t.csv", "ab" * 24, patient=PATIENTS, group=np.arange(48) // 2
    )
    assert caveat(task_of(source, finer), "the column patient is ignored")
    answer = write_features(tmp_path / "t.csv", "ab" * 24, patient=["in", "in", "out"] * 16)
    assert caveat(task_of(source, answer), "would leave only 2 groups")


@pytest.mark.parametrize(
    ("layout", "setting"),
    [
        ("{label}/patient_{label}{n}/{k}.png", "auto"),
        ("{label}/Case {n}{m} slice {k}.png", "auto"),
        ("{label}/{n}{m}/{k}.png", "subfolder"),
        ("{n}{m}/{label}/{k}.png", "folder"),
    ],
)
def test_subjects_in_the_paths_of_images(tmp_path, photos, layout, setting):
    subjects = {
        layout.format(label=label, n=n, m=m, k=k): (label, n)
        for m, label in enumerate("ab")
        for n in range(4)
        for k in range(3)
    }
    for name in subjects:
        write_image(tmp_path / "target" / name)
    task = task_of(photos, tmp_path / "target", group_by=setting)
    assert is_whole(task, subjects.get) and not task.caveats
    if setting != "auto":
        ignored = read_samples(tmp_path / "target").grouping.ignored
        assert f"data.group_by={setting}" in ignored[0]
    if setting == "subfolder":
        assert caveat(task_of(photos, tmp_path / "target"), "hold subfolders")


def test_dicom_files_are_grouped_by_patient_with_or_without_a_suffix(tmp_path):
    write_dicom(tmp_path / "a/1.dcm", "Ann")
    write_dicom(tmp_path / "a/IM0002", "Bo")
    write_dicom(tmp_path / "b/1.2.840.3", "Ann")
    (tmp_path / "b/README").write_text("no image")
    samples = read_samples(tmp_path)
    assert list(zip(samples.labels, samples.groups, strict=True)) == [
        ("a", "Ann"),
        ("a", "Bo"),
        ("b", "Ann"),
    ]


def test_a_patient_on_both_sides_of_a_given_split_stays_held_out(tmp_path, source):
    splits = ["train"] * 38 + ["test"] * 10
    target = write_features(tmp_path / "t.csv", "ab" * 24, patient=PATIENTS, split=splits)
    task = task_of(source, target)
    assert len(task.heldout) == 10 and is_whole(task, patient)
    assert "2 samples are left out" in notice(task, "different splits: those of p9")
    splits = ["train", "train", "train", "test"] * 12
    target = write_features(tmp_path / "t.csv", "ab" * 24, patient=PATIENTS, split=splits)
    with pytest.raises(InputError, match=r"data.use_splits=false"):
        task_of(source, target)
    assert is_whole(task_of(source, target, use_splits=False), patient)


def test_identical_images_stay_in_one_part_and_disputed_labels_are_named(tmp_path, photos):
    target = write_class_folders(tmp_path / "target", "ab", images=9)
    for image in list(target.glob("*/*")):
        shutil.copy(image, image.with_suffix(".jpeg"))
    shutil.copy(target / "a/0.jpg", target / "b/stray.jpg")
    task = task_of(photos, target, split_seed=1)
    assert is_whole(task, lambda name: name.replace("b/stray", "a/0").partition(".")[0])
    assert notice(task, "18 sets of identical samples") and not task.caveats
    assert "(a) = b/stray.jpg (b)" in notice(task, "different labels")
    assert any("and heldout" in c for c in task_of(photos, target, group_copies=False).caveats)


def rows_of(features, groups=None):
    ids = texts(map(str, range(len(features))))
    groups = groups and texts(groups)
    return Domain("t", ids, texts("a" * len(ids)), groups, features=np.float32(features))


def test_copies_join_the_groups_that_they_link():
    distinct = np.random.default_rng(0).random((5, 4))
    target = rows_of(
        distinct[[0, 0, 1, 1, 2, 3, 3, 4]], ["r", "q", "q", "p", "r", None, None, None]
    )
    assert list(group_copies(target).groups) == [*"ppppp", "copies of 5", "copies of 5", None]


def test_rows_that_agree_by_chance_are_not_copies():
    answers = np.random.default_rng(0).random((500, 30)) < 0.05  # a fifth are all "no"
    assert group_copies(rows_of(answers)).groups is None


def test_subjects_in_ids_and_in_the_arrays_of_an_archive(tmp_path):
    ids = ["sub-01_a", "sub-01_b", "sub-02_a", "staircase 3"]
    samples = read_samples(write_features(tmp_path / "t.csv", "abab", id=ids))
    assert list(samples.groups) == ["sub_01", "sub_01", "sub_02", None]
    np.savez(tmp_path / "t.npz", X=np.eye(3), patient_ids=[4, 4, 5], cases=["two", "words"])
    assert list(read_samples(tmp_path / "t.npz").groups) == ["4", "4", "5"]


def test_subjects_that_are_the_classes_do_not_group(tmp_path):
    source = write_features(tmp_path / "s.csv", "abcde")
    task = task_of(source, write_features(tmp_path / "t.csv", "abcde" * 9, subject="vwxyz" * 9))
    assert np.bincount(task.labeled.labels).tolist() == [3] * 5
    assert notice(task, "each class is one subject")
    assert (
        read_samples(write_class_folders(tmp_path / "f", ["case 1", "control"], 2)).groups is None
    )
