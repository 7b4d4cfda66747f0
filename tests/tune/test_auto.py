"""Searching and comparing with --config auto, on real Ray, Optuna and MLflow."""

import numpy as np
import pandas as pd
import pytest

from cpjdot import InputError, Predictor
from cpjdot.files.storage import read_json
from cpjdot.settings.loading import load_settings
from pipelines.compare.__main__ import main as compare
from tests.benchmarks.coverage import searched_recipes
from tests.synthetic import blob_task
from tune.search import main as search
from tune.space import load_space

TASK = blob_task(rows=150, spread=0.6)


@pytest.fixture
def flags(tmp_path, store):
    for name, samples in (("source", TASK.source), ("target", TASK.validation)):
        np.savez(tmp_path / name, features=samples.features, labels=samples.labels)
    inputs = [f"--{name}={tmp_path / name}.npz" for name in ("source", "target")]
    places = f"--out={tmp_path}/out", f"--tracking-uri={store.uri}"
    return ["--config=auto", "--set=data.labels=50", *inputs, *places]


def test_a_search_draws_blindly_and_deploys_every_trial(flags, ray_address, tmp_path, capsys):
    assert search([*flags, "--trials=11", f"--address={ray_address}", "--max-concurrent=1"]) == 0
    trials = pd.read_parquet(tmp_path / "out/trials.parquet")
    # These points were drawn without any data.
    recipes = searched_recipes(load_settings("auto"), 11)
    assert trials["method.ridge"].tolist() == [recipe.ridge for recipe in recipes]
    assert set(trials["state"]) == {"COMPLETE"}

    [view] = Predictor.load(tmp_path / "out").head.model.views
    assert [head.ridge for head in view.adaptation.heads[::2]] == trials["method.ridge"].tolist()
    summary = read_json(tmp_path / "out/summary.json")
    gain = summary["gain"]
    assert gain["of"] == pytest.approx(trials["log_loss"][0], rel=1e-4)
    assert gain["of"] - gain["log_loss"] == pytest.approx(trials["log_loss"][gain["trial"]], 1e-4)
    assert bool(summary["winner"]["trial"]) == (gain["log_loss"] > 2 * gain["standard_error"])
    assert "50 both train and calibrate, 52 only test" in capsys.readouterr().out
    with pytest.raises(InputError, match="void the guarantee"):
        search([*flags, "--pick=3"])


def test_a_comparison_sets_auto_against_its_peer(flags, ray_address, tmp_path, capsys):
    compare([*flags, "--seeds=2", f"--address={ray_address}", "--max-concurrent=1"])
    assert "Size ÷ peer" in capsys.readouterr().out
    compare([*flags, "--seeds=2", "--set=eval.extra_alphas=0.3"])  # from the stored ranks
    runs = pd.read_csv(tmp_path / "out/runs.csv")
    assert runs["method"].tolist() == ["auto", "auto", "peer", "peer"]
    assert (runs["set_size_hps_0.3"] < runs["set_size_hps_0.1"]).all()
    assert "these many labels" in (tmp_path / "out/tables.md").read_text()


@pytest.mark.parametrize(
    ("more", "words"),
    [("--trials=3", "other seeds test on"), ("--methods=auto,st", "cannot share a table")],
)
def test_unfair_comparisons_are_refused(flags, more, words):
    with pytest.raises(InputError, match=words):
        compare([*flags, more])


@pytest.mark.parametrize(
    ("space", "words"),
    [
        ("parameters: {eval.conflict_penalty: {low: 0, high: 1}}", "and not eval.conflict_penalty"),
        ("{objectives: set_size, parameters: {method.ridge: {low: 1, high: 2}}}", "by log loss"),
    ],
)
def test_a_space_may_vary_only_what_the_model_can_choose(tmp_path, space, words):
    (tmp_path / "space.yaml").write_text(space)
    with pytest.raises(InputError, match=words):
        load_space(tmp_path / "space.yaml", load_settings("auto"))
