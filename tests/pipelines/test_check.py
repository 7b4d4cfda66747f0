import json
import logging
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from cpjdot.compat.settings import released_values
from cpjdot.data.load import fingerprint
from cpjdot.errors import InputError
from cpjdot.models.embedding import embed_samples
from cpjdot.settings.loading import load_settings
from pipelines.check import main
from pipelines.runs.prepare import check_data
from tests.generated import write, write_class_folders, write_features
from tests.photos import TINY, photo_settings, tiny


def flags(source, target, *settings):
    return ["--source", str(source), "--target", str(target), *(f"--set={s}" for s in settings)]


@pytest.fixture
def tables(tmp_path):
    splits = ["labeled"] * 3 + ["unlabeled"] * 5 + ["validation"] * 10 + ["heldout"] * 18
    return (
        write_features(tmp_path / "source.csv", "aab"),
        write_features(tmp_path / "target.csv", "aab" * 12, split=splits),
    )


@pytest.fixture
def folders(tmp_path):
    return [write_class_folders(tmp_path / name, "ab") for name in ("source", "target")]


def test_counts_by_class_and_part(tables, capsys):
    main(flags(*tables))
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert lines[2:6] == [
        "class source labeled unlabeled validation heldout",
        "a 2 2 6 12",
        "b 1 1 4 6",
        "all samples 3 3 5 10 18",
    ]
    # With 9 rows the threshold is the largest score, and coverage is Beta(9, 1): 0.05^(1/9) up.
    assert "calibrates on 9 rows, and 90% of such calibrations cover 71.7% to 99.4%" in lines[7]


def test_too_few_labels_for_alpha(tables, capsys):
    main(flags(*tables, "eval.alpha=0.05"))
    printed = capsys.readouterr().out
    assert "needs at least 19 calibration rows, and there are 9" in printed
    assert "needs at least 19 validation rows, and there are 10" in printed
    assert "suffice" not in printed
    main(flags(*tables, "eval.alpha=0.2", "eval.calibration=class"))
    assert "these have fewer: b (3)." in capsys.readouterr().out
    main(flags(*tables, "eval.alpha=0.25", "eval.calibration=class"))
    assert "each class calibrates on at least 3 rows, and needs 3." in capsys.readouterr().out


def test_unreadable_images_fail_the_check_after_the_counts(folders, tmp_path, capsys):
    empty = write(folders[1] / "a/empty.jpg", b"")
    with pytest.raises(InputError, match=r"empty.jpg: the file is empty"):
        main([*flags(*folders), "--out", str(tmp_path / "out")])
    printed = capsys.readouterr().out
    assert "all samples" in printed
    assert "skipped" not in printed
    stored = json.loads((tmp_path / "out/check.json").read_text())
    assert stored["labels"]["labeled"] == {"a": 3, "b": 3}
    assert list(stored["unreadable"]) == [str(empty)]
    main(flags(*folders, "data.skip_unreadable=true"))
    assert "skipped 1 unreadable image" in capsys.readouterr().out


def test_the_check_replaces_only_its_own_result(tables, tmp_path):
    for _ in range(2):
        main([*flags(*tables), f"--out={tmp_path}"])
    write(tmp_path / "check.json", "[]")
    with pytest.raises(InputError, match=r"check\.json of another job"):
        main([*flags(*tables), f"--out={tmp_path}"])


def test_the_check_needs_no_torch(tables):
    code = "import sys; from pipelines.check import main; main(); sys.exit('torch' in sys.modules)"
    root = Path(__file__).parents[2]
    subprocess.run([sys.executable, "-c", code, *flags(*tables)], cwd=root, check=True)


def test_a_job_starts_with_the_check(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("pipelines"), "propagate", True)
    with caplog.at_level(logging.INFO, "pipelines"):
        check_data([load_settings(None, {"data.source": "digits", "data.target": "digits"})])
    assert "10 classes, 64 features" in caplog.text
    assert "Identical in source and heldout: 618 feature rows" in caplog.text


def test_a_frozen_backbone_embeds_every_split_alike(folders, tmp_path, monkeypatch):
    monkeypatch.setenv("CPJDOT_CACHE", str(tmp_path / "cache"))
    model = {"frozen": True, "backbone": TINY, "weights": "none", "image_size": 32}
    data = {"source": str(folders[0]), "target": str(folders[1])}
    settings = load_settings(None, {"data": data, "model": model})
    first, second = check_data([settings, settings.override({"data.split_seed": 1})]).ready_tasks()
    assert list(first.heldout.ids) != list(second.heldout.ids)
    for samples in (first.source, first.heldout, second.heldout):
        assert np.array_equal(samples.features, embed_samples(samples.paths, settings.model))


@pytest.mark.parametrize("as_released", [False, True])
def test_a_frozen_job_knows_its_images_and_not_their_rounding(folders, tmp_path, as_released):
    def embedded():
        return check_data([settings]).ready_tasks()[0]

    torch.save(tiny().state_dict(), weights := tmp_path / "weights.pt")
    paths = {"data__source": str(folders[0]), "data__target": str(folders[1])}
    settings = photo_settings(model__frozen=True, model__weights=str(weights), **paths)
    if as_released:
        settings = settings.override(
            {k: v for k, v in released_values().items() if k.startswith("model.")}
        )
    task = embedded()
    rounded = replace(task, source=replace(task.source, features=task.source.features + 1e-6))
    assert (fingerprint(rounded) == fingerprint(task)) != as_released
    torch.save(tiny().state_dict(), weights)
    assert (other := fingerprint(embedded())) != fingerprint(task)
    Image.new("RGB", (9, 9), "teal").save(task.source.paths[0])
    assert fingerprint(embedded()) != other


def test_sources_can_be_repeated_and_choices_take_any_case(tables, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "more.csv", "id,Y,X,label\nsource000,0.5,1.5,B\nother,2.5,3.5,c\n")
    choices = "eval.score=RAPS", "eval.temperature=Fit", "method.name=ST", "data.group_by=None"
    main([*flags(*tables, *choices), "--source", "more.csv"])
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert [line[:3] for line in lines[3:6]] == ["a 2", "b 2", "c 1"]
    settings = load_settings(None, {"data.source": ["more.csv", "Digits"], "data.target": "MNIST"})
    assert settings.data.inputs() == ([str(tmp_path / "more.csv"), "digits"], "mnist")
    with pytest.raises(InputError, match="given twice"):
        main([*flags(*tables), "--source", "source.csv"])
