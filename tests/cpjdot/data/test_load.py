import shutil
from itertools import combinations

import numpy as np
import pytest
from PIL import Image

from cpjdot.conformal.splits import draw_splits
from cpjdot.data.load import fingerprint
from cpjdot.data.samples import UNLABELED
from cpjdot.data.splitting.few_shot import PARTS
from cpjdot.errors import InputError
from tests.generated import (
    class_names,
    notice,
    task_of,
    write,
    write_class_folders,
    write_features,
    write_image,
)


@pytest.fixture
def source(tmp_path):
    return write_features(tmp_path / "source.csv", "abc" * 4)


@pytest.fixture
def folders(tmp_path):
    return [write_class_folders(tmp_path / name, "ab") for name in ("source", "target")]


@pytest.mark.parametrize("target_classes", [["b", "c"], ["b", "c", "d"], ["10", "2", "c"]])
def test_class_folders_match_by_name(tmp_path, target_classes):
    source = write_class_folders(tmp_path / "source", ["a", "b", "c", "1", "2", "10"], images=1)
    target = write_class_folders(tmp_path / "target", target_classes)
    for folder in (source, target):
        write_image(folder / ".ipynb_checkpoints/0.jpg")

    task = task_of(source, target)
    assert task.classes == ("1", "2", "10", "a", "b", "c")
    for samples in (task.source, task.labeled, task.validation, task.heldout):
        assert class_names(task, samples) == [path.split("/")[-2] for path in samples.paths]
    assert set(class_names(task, task.labeled)) == set(target_classes) - {"d"}
    if "d" in target_classes:
        assert "d (8)" in notice(task, "classes that the source lacks")


@pytest.mark.parametrize("blank", ["NA", "unlabeled", "Unlabelled"])
def test_labels_match_in_any_spelling(tmp_path, blank):
    source = write_features(tmp_path / "source.csv", ["1", "green tea", "café"])
    target = write_features(tmp_path / "target.csv", ["1.0", "Green_Tea", "cafe\u0301", blank] * 6)
    task = task_of(source, target)
    assert class_names(task, task.labeled).count("green tea") == 3
    assert np.bincount(task.labeled.labels).tolist() == [3, 3, 3]
    assert list(task.unlabeled.ids) == [f"target{row:03d}" for row in range(3, 24, 4)]
    assert notice(task, f"read {blank} as no label")


def test_rows_and_columns_may_come_in_any_order(tmp_path, source):
    target = write_features(tmp_path / "target.csv", "abc" * 12)
    header, *lines = (",".join(line.split(",")[::-1]) for line in target.read_text().split())
    shuffled = write(tmp_path / "shuffled.csv", "\n".join([header.upper(), *lines[::-1]]))
    assert fingerprint(task_of(source, shuffled)) == fingerprint(task_of(source, target))


def test_the_fingerprint_follows_content_and_not_place(tmp_path, folders):
    original = fingerprint(task_of(*folders))
    moved = shutil.copytree(folders[1], tmp_path / "moved")
    assert fingerprint(task_of(folders[0], moved)) == original
    assert fingerprint(task_of(*folders, split_seed=1)) != original
    write_image(moved / "a/0.jpg")
    assert fingerprint(task_of(folders[0], moved)) != original


def test_one_changed_feature_changes_the_fingerprint(tmp_path, source):
    task = task_of(source, write_features(tmp_path / "target.csv", "abc" * 12))
    original = fingerprint(task)
    task.heldout.features[-1, -1] += 1
    assert fingerprint(task) != original


def test_a_folder_of_unlabelled_images_is_the_pool(tmp_path, folders):
    extra = [write_image(tmp_path / "extra/a" / name) for name in ("0.jpg", "new.jpg")]
    task = task_of(*folders, unlabeled=tmp_path / "extra")
    assert list(task.unlabeled.paths) == list(map(str, extra))
    assert (task.unlabeled.labels == UNLABELED).all()
    assert [len(task.part(part)) for part in PARTS] == [6, 2, 3, 7]
    assert len({name for part in PARTS for name in task.part(part).ids}) == 18


def test_every_unreadable_image_is_listed_and_skipping_is_counted(folders):
    source, target = folders
    whole = (source / "a/0.jpg").read_bytes()
    damaged = [
        write(source / "a/half.jpg", whole[: len(whole) // 2]),
        write(target / "a/empty.jpg", b""),
        write(target / "b/text.jpg", "no image"),
    ]
    with pytest.raises(InputError, match="3 images cannot be read") as error:
        task_of(source, target)
    assert all(str(path) in str(error.value) for path in damaged)

    task = task_of(source, target, skip_unreadable=True)
    assert "a/half.jpg" in notice(task, "skipped 1 unreadable image")
    assert notice(task, "skipped 2 unreadable images")
    assert len(task.source) == sum(len(task.part(part)) for part in PARTS) == 16


def test_no_lesion_crosses_a_split_and_a_copied_file_is_reported(tmp_path):
    source = write_class_folders(tmp_path / "source", ["mel", "nv"], images=2)
    rows = ["path,label,group"]
    for image in range(60):
        write_image(tmp_path / f"target/{image}.jpg")
        rows.append(f"{image}.jpg,{['mel', 'nv'][image // 3 % 2]},lesion{image // 3}")
    target = write(tmp_path / "target/table.csv", "\n".join(rows))
    shutil.copy(source / "nv/1.jpg", tmp_path / "target/4.jpg")

    for seed in range(4):
        task = task_of(source, target, split_seed=seed)
        for first, second in combinations(map(task.part, PARTS), 2):
            assert not set(first.groups) & set(second.groups)
        assert "nv/1.jpg = 4.jpg" in notice(task, "Identical in source and")
        lesions = np.unique(task.heldout.groups, return_inverse=True)[1]
        repeats = draw_splits(lesions, 20, np.random.default_rng(seed), "all")
        for calibration, test in zip(repeats.calibration, repeats.test, strict=True):
            assert not set(lesions[calibration]) & set(lesions[test])


def test_copies_are_found_by_their_pixels_and_only_across_parts(tmp_path, folders):
    splits = ["labeled", "validation", "heldout", "heldout", "heldout"]
    names = [write_image(tmp_path / f"{number}.png").name for number in range(4)] + ["4.bmp"]
    table = "\n".join(["path,label,split", *map("{},a,{}".format, names, splits)])
    shutil.copy(tmp_path / "2.png", tmp_path / "3.png")
    with Image.open(tmp_path / "0.png") as image:
        image.save(tmp_path / "4.bmp")
    task = task_of(folders[0], write(tmp_path / "t.csv", table), group_copies=False)
    assert "labeled and heldout: 1 image: 0.png = 4.bmp." in notice(task, "Identical")


def test_the_standard_lists_are_transductive(tmp_path):
    write_class_folders(tmp_path / "images/Art", "ab", images=2)
    write_class_folders(tmp_path / "images/Real_World", "ab", images=5)

    def write_list(name, domain, numbers):
        lines = (f"{domain}/{c}/{n}.jpg {at}" for at, c in enumerate("ab") for n in numbers)
        return write(tmp_path / "lists" / f"{name}.txt", "\n".join(lines))

    source = write_list("labeled_source_images_Art", "Art", [0, 1])
    target = write_list("labeled_target_images_Real_1", "Real", [0])
    write_list("unlabeled_target_images_Real_1", "Real", [1, 2, 3, 4])
    write_list("validation_target_images_Real_3", "Real", [0, 1])

    task = task_of("Art", "Real World", root=tmp_path / "images", lists=tmp_path / "lists", shots=1)
    numbers = [sorted({int(name[-5]) for name in task.part(part).ids}) for part in PARTS]
    assert numbers == [[0], [1, 2, 3, 4], [1], [2, 3, 4]]
    assert (task.unlabeled.labels == UNLABELED).all()
    assert task.transductive and task.notices == (notice(task, "transductive"),)
    assert fingerprint(task_of(source, target, root=tmp_path / "images")) == fingerprint(task)
    with pytest.raises(InputError, match=r"no labeled_target_images_real_3.txt"):
        task_of("Art", "Real", root=tmp_path / "images", lists=tmp_path / "lists")


def test_conflicts_come_from_groups_and_pairs(tmp_path, source):
    target = write_features(tmp_path / "target.csv", "abc" * 8)
    assert task_of(source, target).conflicts is None
    task = task_of(source, target, class_groups={"one": ["A"], "two": ["b"]})
    assert task.class_groups == {"one": ["a"], "two": ["b"]}
    assert task.conflicts.astype(int).tolist() == [[0, 1, 0], [1, 0, 0], [0, 0, 0]]
    task = task_of(source, target, conflicts=[["c", "a"]])
    assert task.conflicts.astype(int).tolist() == [[0, 0, 1], [0, 0, 0], [1, 0, 0]]
    with pytest.raises(InputError, match=r"data.class_groups names z"):
        task_of(source, target, class_groups={"one": ["z"]})
    with pytest.raises(InputError, match="a in both one and two"):
        task_of(source, target, class_groups={"one": ["a"], "two": ["a"]})


def test_domains_that_do_not_fit_together_are_refused(tmp_path, source, folders):
    def refused(target, message):
        with pytest.raises(InputError, match=message):
            task_of(source, target)

    refused(folders[1], "holds images, and .* holds features")
    refused(write_features(tmp_path / "t.csv", "ab", z=[0.1, 0.2]), r"Only \S+t.csv has z")
    refused(write(tmp_path / "t.csv", "label,features\na,1 2 3"), "has 2 features, and .* has 3")
    refused(write_features(tmp_path / "t.csv", "xy"), "none of the source's classes")
    refused(write_features(tmp_path / "t.csv", [None] * 2), "target .* has no labels")
