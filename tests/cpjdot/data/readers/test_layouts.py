"""Folders and sheets of images, as people and hubs lay them out."""

import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from cpjdot.data.domain import split_name
from cpjdot.data.inputs import read_samples
from cpjdot.data.load import fingerprint
from cpjdot.errors import InputError
from cpjdot.settings.data import DataSettings
from tests.generated import class_names, notice, task_of, write, write_class_folders, write_image


def layout(folder, names, **data):
    """Each sample's label and part, for a folder with these images."""
    for name in names:
        write_image(folder / name)
    samples = read_samples(folder, DataSettings(**data))
    splits = [None] * len(samples) if samples.splits is None else samples.splits
    rows = zip(samples.ids, samples.labels, splits, strict=True)
    return {name: (label, split and split_name(split)) for name, label, split in rows}


@pytest.mark.parametrize(
    ("train", "other", "part"),
    [
        ("Training", "Testing", "heldout"),
        ("training_set/training_set", "test_set/test_set", "heldout"),
        ("seg_train/seg_train", "seg_test/seg_test", "heldout"),
        ("train2017", "val2017/images", "validation"),
        ("TRAIN", "dev", "validation"),
    ],
)
def test_split_folders_in_their_spellings(tmp_path, train, other, part):
    expected = {
        f"{top}/{label}/1.png": (label, split)
        for top, split in ((train, "train"), (other, part))
        for label in "ab"
    }
    assert layout(tmp_path, expected) == expected


@pytest.mark.parametrize("bare", ["test", "test1", "test/unknown", "test/images", "test/test"])
def test_a_split_without_classes_has_no_labels(tmp_path, bare):
    expected = {f"{bare}/1.png": (None, "heldout"), "cover.png": (None, None)}
    expected |= {f"train/{label}/images/1.png": (label, "train") for label in "ab"}
    assert layout(tmp_path, expected) == expected


def test_an_unlabelled_test_folder_is_the_pool(tmp_path):
    source = write_class_folders(tmp_path / "source", "ab", images=1)
    write_class_folders(tmp_path / "target/train", "ab", images=6)
    write_image(tmp_path / "target/test/1.png")
    assert list(task_of(source, tmp_path / "target").unlabeled.ids) == ["test/1.png"]


@pytest.mark.parametrize("classes", [("train", "car"), ("test", "control"), ("mask", "no_mask")])
def test_classes_that_sound_like_something_else_stay(tmp_path, classes):
    expected = {f"{label}/1.png": (label, None) for label in classes}
    assert layout(tmp_path, expected) == expected


@pytest.mark.parametrize(
    ("image", "mask"),
    [
        ("{}/x (1).png", "{}/x (1)_mask_1.png"),
        ("{}/1.jpg", "{}/1_Segmentation.png"),
        ("{}/images/1.jpg", "{}/masks/1.png"),
        ("images/{}/1.jpg", "annotations/{}/1.png"),
        ("{}/1.jpg", "masks/{}/1.png"),
    ],
)
def test_masks_are_not_samples(tmp_path, image, mask):
    expected = {image.format(label): (label, None) for label in "ab"}
    assert layout(tmp_path, [*expected, *map(mask.format, "ab")]) == expected
    assert notice(read_samples(tmp_path), "passed over 2 masks")
    assert len(layout(tmp_path, [], skip_masks=False)) == 4


def test_other_images_can_be_excluded(tmp_path):
    names = ["a/1.png", "a/1_small.png", "b/1.png", "Previews/1.png"]
    assert list(layout(tmp_path, names, exclude="previews/, *_small.*")) == ["a/1.png", "b/1.png"]


@pytest.mark.parametrize(
    ("header", "cell", "data"),
    [
        ("image_id,label", "im{}", {}),
        ("id,breed", "im{}", {}),
        ("path,label", "photos/im{}", {}),
        ("File Name,Diagnosis", "photos\\im{}.png", {}),
        ("image_id,dx", "IM{}.PNG", {}),
        ("foto,soort", "im{}", {"file_column": "Foto", "label_column": "soort"}),
    ],
)
def test_label_sheets(tmp_path, header, cell, data):
    images = [str(write_image(tmp_path / f"photos/im{n}.png")) for n in (1, 2)]
    sheet = write(tmp_path / "sheet.csv", f"{header}\n{cell.format(1)},cat\n{cell.format(2)},dog\n")
    for given in (sheet, tmp_path):
        samples = read_samples(given, DataSettings(**data))
        assert (list(samples.paths), list(samples.labels)) == (images, ["cat", "dog"])


def test_numbers_beside_images_are_features_only_if_many_or_asked_for(tmp_path):
    write_image(tmp_path / "1.png")
    sheet = write(tmp_path / "t.csv", "image_path,label,width,height\n1.png,cat,608,406\n")
    assert read_samples(sheet).features is None
    assert read_samples(sheet, DataSettings(feature_columns="width")).features.tolist() == [[608]]
    names = ",".join(f"f{n}" for n in range(20))
    wide = write(tmp_path / "t.csv", f"filename,label,{names}\n1.png,cat{',0.5' * 20}\n")
    assert read_samples(wide).features.shape == (1, 20)


def test_ambiguous_sheets_name_the_choice(tmp_path):
    for folder in ("train_images", "test_images"):
        write_image(tmp_path / folder / "1.png")
    rows = "image,label\n1,cat\n"
    assert "train_images" in read_samples(write(tmp_path / "train.csv", rows)).paths[0]
    with pytest.raises(InputError, match=r"could be those in any of .* data.root"):
        read_samples(write(tmp_path / "sheet.csv", rows))
    two = read_samples(write(tmp_path / "t.csv", "x,diagnosis,class\n0.5,a,u\n1.5,b,u\n"))
    assert not two.has_label.any() and notice(two, "class, diagnosis")


@pytest.mark.parametrize("suffix", ["csv", "jsonl"])
def test_hugging_face_image_folders(tmp_path, suffix):
    expected = {}
    for split, part, labels in (("train", "train", "ab"), ("test", "heldout", "ba")):
        records = [{"file_name": f"{n}.png", "label": labels[n], "patient": split} for n in (0, 1)]
        lines = ["file_name,label,patient", *(",".join(record.values()) for record in records)]
        content = "\n".join(lines if suffix == "csv" else map(json.dumps, records))
        write(tmp_path / split / f"metadata.{suffix}", content)
        expected |= {f"{split}/{n}.png": (labels[n], part) for n in (0, 1)}
    expected["train/2.png"] = (None, "train")
    assert layout(tmp_path, expected) == expected
    assert list(read_samples(tmp_path).groups) == ["test", "test", "train", "train", None]


def test_class_folders_keep_their_names_beside_a_sheet_that_numbers_them(tmp_path):
    write(tmp_path / "metadata.csv", "file_name,label\ncat/1.png,0\ndog/1.png,1\n")
    expected = {"cat/1.png": ("cat", None), "dog/1.png": ("dog", None)}
    assert layout(tmp_path, expected) == expected


def test_parquet_shards_with_image_bytes(tmp_path):
    described = {"info": {"features": {"label": {"names": ["a", "b"], "_type": "ClassLabel"}}}}
    contents = {}
    for shard, labels in {
        "train-00000": [1, 0] * 4,
        "train-00001": [1] * 4,
        "test-00000": [-1],
    }.items():
        files = [write_image(tmp_path / f"{shard}/{n}.png") for n in range(len(labels))]
        cells = [{"bytes": file.read_bytes(), "path": None} for file in files]
        contents |= {cell["bytes"]: "ab"[n] for cell, n in zip(cells, labels, strict=True)}
        table = pa.table(
            {"image": cells, "label": labels}, metadata={"huggingface": json.dumps(described)}
        )
        (tmp_path / "hub/data").mkdir(parents=True, exist_ok=True)
        pq.write_table(table, tmp_path / f"hub/data/{shard}-of-00002.parquet")
    task = task_of(write_class_folders(tmp_path / "source", "ab", images=1), tmp_path / "hub")
    assert class_names(task, task.heldout) == [contents[image] for image in task.heldout.paths]
    assert list(task.unlabeled.ids) == ["data/test-00000-of-00002.parquet/0"]
    assert len(fingerprint(task)) == 64

    pq.write_table(pa.table({"img": [b"\0" * 40], "label": ["a"]}), tmp_path / "bad.parquet")
    with pytest.raises(InputError, match=r"bad.parquet, sample 0: its content is none of"):
        task_of([str(tmp_path / "source"), str(tmp_path / "bad.parquet")], tmp_path / "hub")
