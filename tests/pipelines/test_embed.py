import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import torch

from cpjdot.data.inputs import read_samples
from cpjdot.errors import InputError
from cpjdot.feeds.preprocessing import completed
from cpjdot.models.embedding import embed_samples
from cpjdot.predictor.inputs import as_samples
from pipelines import embed
from tests.generated import task_of
from tests.photos import TINY, photo_settings, tiny, write_photos


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setenv("CPJDOT_CACHE", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        model = [f"--set=model.backbone={TINY}", "--set=model.image_size=14"]
        monkeypatch.setattr(sys, "argv", ["embed", "--out=out.parquet", *model, *arguments])
        embed.main()
        return read_samples(tmp_path / "out.parquet")

    return run


def test_a_folder_becomes_a_table_that_the_readers_take(run, tmp_path, monkeypatch):
    monkeypatch.setattr(embed, "ROW_GROUP_ROWS", 64)
    photos = write_photos(tmp_path / "photos", 70)
    table = run("photos")
    paths = [str(tmp_path / "photos" / name) for name in table.ids]
    assert sorted(paths) == sorted(photos.paths)
    assert table.labels.tolist() == [name.split("/")[0] for name in table.ids]
    assert np.array_equal(table.features, embed_samples(paths, photo_settings().model))
    assert pq.ParquetFile("out.parquet").num_row_groups == 2
    assert np.array_equal(run("photos").features, table.features)


def test_tables_that_were_embedded_differently_are_not_mixed(run, tmp_path):
    write_photos(tmp_path / "photos", 24)
    for name, state in {
        "one": (same := tiny().state_dict()),
        "copy": same,
        "other": tiny().state_dict(),
    }.items():
        torch.save(state, f"{name}.pt")
        run("photos", f"--set=model.weights={name}.pt")
        Path("out.parquet").rename(f"{name}.parquet")
    cropped = run("photos", "--set=model.weights=one.pt", "--set=model.crop_fraction=1")

    assert len(task_of("one.parquet", "copy.parquet").source) == 24
    with pytest.raises(InputError, match=r"differently, in the content of model\.weights"):
        task_of("one.parquet", "other.parquet")
    with pytest.raises(InputError, match=r"differently, in model\.crop_fraction \(0\.875 and 1"):
        task_of("one.parquet", "copy.parquet", unlabeled="out.parquet")
    card = SimpleNamespace(
        model=completed(photo_settings().model),
        architecture=SimpleNamespace(width=cropped.features.shape[1]),
        takes_images=True,
        takes_features=True,
        coding=None,
        side_coding=None,
        reading={},
    )
    as_samples(read_samples("one.parquet"), card)
    with pytest.raises(InputError, match=r"model\.crop_fraction"):
        as_samples(cropped, card)


def test_labels_groups_and_splits_are_kept(run, tmp_path):
    write_photos(tmp_path, 2)
    rows = {
        "path": ["red/000.png", "green/001.png"],
        "label": ["007", None],
        "group": ["p1", "p2"],
        "split": ["heldout", "unlabeled"],
    }
    pd.DataFrame(rows).to_csv("index.csv", index=False)
    table = run("index.csv")
    kept = [table.ids, table.labels, table.groups, table.splits]
    assert [column.tolist() for column in kept] == list(rows.values())


def test_unreadable_files_are_listed_together_and_skipped_only_on_request(run, tmp_path, caplog):
    write_photos(tmp_path / "photos", 6)
    folder = tmp_path / "photos/red"
    (folder / "half.png").write_bytes((folder / "000.png").read_bytes()[:400])
    (folder / "empty.jpg").touch()
    (folder / "text.jpg").write_text("notes")
    with pytest.raises(InputError, match=r"(?s)empty\.jpg.*half\.png.*text\.jpg"):
        run("photos")
    assert not (tmp_path / "out.parquet").exists()

    caplog.set_level("INFO", "pipelines")
    assert len(run("photos", "--set=data.skip_unreadable=true")) == 6
    assert "skipped 3 unreadable images" in caplog.text


def test_mistakes_are_refused_and_lose_nothing(run, tmp_path):
    pd.DataFrame({"x": [0.5, 1.5], "y": [2.5, 0.1]}).to_parquet("mine.parquet")
    for arguments, message in [
        (["mine.parquet"], "holds features already"),
        (["photos", "--out=out.csv"], r"ends in \.parquet"),
        (["photos", "--out=mine.parquet"], "did not write it"),
        (["photos", "--out=mine.parquet/out.parquet"], "not a writable folder"),
    ]:
        with pytest.raises(InputError, match=message):
            run(*arguments)
    assert pd.read_parquet("mine.parquet")["x"].tolist() == [0.5, 1.5]
