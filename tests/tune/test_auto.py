"""Searching and comparing with --config auto, on real Ray, Optuna and MLflow."""

import numpy as np
import pandas as pd
import pytest

from cpjdot import InputError, Predictor
from cpjdot.files.storage import read_json
from cpjdot.settings.loading import load_settings
from pipelines.compare.__main__ import main as compare
from tests.pipelines.tracking.stored import runs_in
from tests.synthetic import blob_task
from tune.search import main as search
from tune.space import load_space
from tune.sweep.every_trial import BlindStrategy
from tune.trials import Trial

TASK = blob_task(rows=150, spread=0.6)


@pytest.fixture
def flags(tmp_path, store):
    for name, samples in (("source", TASK.source), ("target", TASK.validation)):
        np.savez(tmp_path / name, features=samples.features, labels=samples.labels)
    inputs = [f"--{name}={tmp_path / name}.npz" for name in ("source", "target")]
    places = f"--out={tmp_path}/out", f"--tracking-uri={store.uri}"
    return ["--config=auto", "--set=data.labels=50", *inputs, *places]


def test_a_search_tunes_views_and_goes_on_without_training_any_again(
    flags, ray_address, store, tmp_path, capsys
):
    out, labels = tmp_path / "out", np.where(np.arange(150) < 50, TASK.validation.labels, -1)
    np.savez(tmp_path / "target", features=TASK.validation.features, labels=labels)
    flags = [flag for flag in flags if "data.labels" not in flag]
    flags += [
        f"--address={ray_address}",
        "--max-concurrent=1",
        "--set=train.steps=12",
        "--no-prune",
    ]
    assert search([*flags, "--trials=2"]) == 0
    first = {path: path.stat().st_mtime_ns for path in (out / "views").iterdir()}
    assert search([*flags, "--space=crm", "--trials=4"]) == 0
    assert all(path.stat().st_mtime_ns == time for path, time in first.items() if path.exists())

    trials = pd.read_parquet(out / "trials.parquet")
    assert trials["method.transport"][:2].tolist() == [False, True]
    assert {"method.lambda_c", "method.alpha", "model.tuned_blocks", "coverage"} < set(trials)
    best = [f"trial {number}" for number in trials.sort_values(["set_size", "trial"]).trial[:3]]
    model, summary = Predictor.load(out), read_json(out / "summary.json")
    assert model.card.views == ("features", "columns weighted by trees", *best)
    runs = runs_in(store.uri)
    assert runs["out"].data.metrics["gain/ratio"] == summary["gain"]["ratio"]
    assert runs[best[0]].data.metrics["view/weight"] == summary["views"][2]["weight"]
    assert all("validation/coverage" in runs[f"trial {n}"].data.metrics for n in range(4))
    assert "Against `cpjdot train`" in capsys.readouterr().out
    assert "What each view was worth" in (out / "report.html").read_text()
    assert len(pd.read_csv(out / "sets.csv")) == 100
    covered = model.predict(TASK.heldout.features).mask[np.arange(150), TASK.heldout.labels]
    assert covered.mean() > 0.75

    labels[50:80] = TASK.validation.labels[50:80]
    np.savez(tmp_path / "target", features=TASK.validation.features, labels=labels)
    assert search([*flags, "--trials=4"]) == 0
    assert "labels 50 → 80" in capsys.readouterr().out
    assert Predictor.load(out / "earlier/1").card.views == model.card.views
    assert pd.read_parquet(out / "trials.parquet").equals(trials)
    # Trials with transport have seen some of the rows that now calibrate.
    tuned = Predictor.load(out).card.tuned_views
    assert tuned and not any(view["saw_pool"] for view in tuned.values())
    assert len(pd.read_csv(out / "sets.csv")) == 70


def test_a_search_of_heads_draws_blindly_and_deploys_every_trial(
    flags, ray_address, tmp_path, capsys
):
    flags = [*flags, "--space=auto"]
    assert search([*flags, "--trials=11", f"--address={ray_address}", "--max-concurrent=1"]) == 0
    trials = pd.read_parquet(tmp_path / "out/trials.parquet")
    # These points were drawn without any data.
    settings = load_settings("auto")
    space, tried = load_space("auto", settings), [Trial(0, "COMPLETE", {})]
    while len(tried) < 11:
        tried.append(Trial(len(tried), "COMPLETE", BlindStrategy(0).propose(space, tried)))
    assert trials["method.ridge"][1:].tolist() == [t.parameters["method.ridge"] for t in tried[1:]]
    assert set(trials["state"]) == {"COMPLETE"}

    [view] = Predictor.load(tmp_path / "out").head.model.views
    assert [head.ridge for head in view.adaptation.heads[::2]] == trials["method.ridge"].tolist()
    summary = read_json(tmp_path / "out/summary.json")
    gain = summary["gain"]
    assert gain["of"] == pytest.approx(trials["log_loss"][0], rel=1e-4)
    assert gain["of"] - gain["log_loss"] == pytest.approx(trials["log_loss"][gain["trial"]], 1e-4)
    assert bool(summary["winner"]["trial"]) == (gain["log_loss"] > 2 * gain["standard_error"])
    assert "50 both train and calibrate the model, 52 only test" in capsys.readouterr().out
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


def test_a_comparison_shares_a_searchs_views_among_its_draws(flags, ray_address, tmp_path):
    more = ["--methods=auto,peer", "--seeds=2", "--trials=2", "--set=train.steps=12"]
    compare([*flags, *more, f"--address={ray_address}", "--max-concurrent=1"])
    [folder] = (tmp_path / "out/jobs").glob("*/auto")
    names = sorted(path.name[:13] for path in folder.iterdir())
    assert names == ["seed-0-views-", "seed-1-views-", "trial-0", "trial-1"]
    tables = (tmp_path / "out/tables.md").read_text()
    assert "These had no search: peer." in tables
    assert "the view of trial 1" in tables


def test_unfair_comparisons_are_refused(flags, tmp_path):
    with pytest.raises(InputError, match="cannot share a table"):
        compare([*flags, "--methods=auto,st"])
    (tmp_path / "grid.yaml").write_text("{tasks: {digits: auto}, spaces: {auto: auto}}")
    with pytest.raises(InputError, match="other seeds test on"):
        compare([f"--config={tmp_path}/grid.yaml", "--trials=3", *flags[-2:]])


@pytest.mark.parametrize(
    ("space", "words"),
    [
        ("parameters: {eval.conflict_penalty: {low: 0, high: 1}}", "and not eval.conflict_penalty"),
        ("parameters: {method.lambda_c: {low: 0, high: 1}}", "only on a trial that tunes a view"),
        ("parameters: {method.recipe: {choices: [single, views]}}", "and not method.recipe"),
        (
            "{objectives: set_size, parameters: {method.ridge: {low: 1, high: 2}}}",
            "not by method.ridge",
        ),
    ],
)
def test_a_space_may_vary_only_what_the_model_can_choose(tmp_path, space, words):
    (tmp_path / "space.yaml").write_text(space)
    with pytest.raises(InputError, match=words):
        load_space(tmp_path / "space.yaml", load_settings("auto"))
