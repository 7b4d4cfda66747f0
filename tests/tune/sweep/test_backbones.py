import json

import pandas as pd
import pytest
from torch import nn

from cpjdot.models.embedding import Embedder
from cpjdot.predictor import Predictor
from tests.photos import CLASSES, TINY, write_photos
from tune import search
from tune.sweep import trial_jobs

GLARE = "tests.tune.sweep.test_backbones:glare"


class Glare(nn.Module):
    def forward(self, images):
        return images[:, :, :2, 0].mean(1) - images[:, :, :2, 1].mean(1)


def glare():
    """A backbone that sees only noise."""
    return Glare()


def test_a_search_embeds_on_workers_and_finds_the_better_backbone(
    ray_address, store, tmp_path, monkeypatch, capsys, caplog
):
    monkeypatch.setenv("CPJDOT_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(Embedder, "here", property(lambda _: pytest.fail("The driver embedded.")))
    monkeypatch.setattr(trial_jobs, "LONG_SECONDS", 0)
    caplog.set_level("INFO", "tune")
    write_photos(tmp_path / "source", 30)
    photos = write_photos(tmp_path / "target", 90, seed=1)
    choices = {"model.backbone": {"choices": [GLARE, TINY]}}
    (tmp_path / "space.yaml").write_text(json.dumps({"parameters": choices}))
    settings = ("model.frozen=true", "model.weights=none", "model.image_size=14", "method.name=st")
    settings += ("train.steps=40", "train.reports=2", "eval.repeats=5", "eval.alpha=0.2")
    flags = [f"--{name}={tmp_path / name}" for name in ("source", "target", "out")]
    flags += [f"--space={tmp_path / 'space.yaml'}", f"--address={ray_address}", "--seeds=1"]
    flags += [f"--tracking-uri={store}", *(f"--set={setting}" for setting in settings)]

    assert search.main([*flags, "--trials=2", "--max-concurrent=1"]) == 0

    out = tmp_path / "out"
    assert pd.read_parquet(out / "trials.parquet")["model.backbone"].tolist() == [GLARE, TINY]
    better, worse = json.loads((out / "summary.json").read_text())["backbones"]
    assert (better["backbone"], better["best_trial"], worse["backbone"]) == (TINY, 1, GLARE)
    assert better["first"] < 1.5 < worse["first"]
    assert f"by backbone: {TINY} {better['first']:.2f}" in capsys.readouterr().out
    assert caplog.text.count("the trials will train for about") == 1
    assert "Backbones" in (out / "report.html").read_text()
    assert len(list((tmp_path / "cache").rglob("*.safetensors"))) == 2 * 120
    top = Predictor.load(out, trust=TINY).predict(photos.paths).to_frame()["top_class"]
    assert (top == [CLASSES[label] for label in photos.labels]).mean() > 0.6
