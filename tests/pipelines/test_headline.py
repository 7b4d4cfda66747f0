"""What is printed beside a coverage, for both kinds of model and for comparisons."""

from dataclasses import replace

import numpy as np
import pytest

from cpjdot.data.samples import Samples, Task
from cpjdot.predictor import Predictor
from cpjdot.settings.loading import load_settings
from pipelines.results.words import describe
from pipelines.runs.perform import evaluate_runs, perform_run, write_run
from tune.comparison import tables
from tune.comparison.classes import class_figures
from tune.comparison.results import Result, Results

CLASSES = ("nv", "bkl", "mel")
KINDS = {
    "auto": load_settings("auto"),
    "network": load_settings(
        None, {"method.name": "source", "train.steps": 60, "eval.score": "hps"}
    ),
}


def samples(name, rows, seed):
    """A sample of the rare class looks much like one of the common classes."""
    generator = np.random.default_rng(seed)
    labels = generator.choice(3, rows, p=[0.55, 0.3, 0.15])
    looks = np.where(labels < 2, labels, generator.integers(2, size=rows))
    features = 5 * np.eye(4)[looks] + 0.3 * np.eye(4)[2] * (labels == 2)[:, None]
    features = (features + generator.normal(size=(rows, 4))).astype(np.float32)
    return Samples(np.array([f"{name}{i}" for i in range(rows)], "O"), labels, features=features)


TASK = Task(
    CLASSES,
    samples("source", 300, 0),
    samples("train", 0, 1),
    samples("pool", 100, 2).without_labels(),
    samples("calibrate", 200, 3),
    samples("test", 400, 4),
)


def run(folder, settings, task=TASK):
    return write_run(folder, perform_run(settings, task), task, report=False)


@pytest.mark.parametrize("kind", KINDS)
def test_a_missed_class_is_named_and_protecting_it_shows_the_price(kind, tmp_path):
    plain = run(tmp_path / "plain", KINDS[kind])
    row, text = plain["short_classes"][0], describe(plain)
    assert f"({row['covered']} of {sum(TASK.heldout.labels == 2)})" in text
    assert "add --protect mel" in text and "Data: the built-in example" in text
    assert f"and {plain['singleton_accuracy']:.1%} of those are right" in text

    summary = run(tmp_path / "safe", KINDS[kind].override({"eval.protect": "mel"}))
    [row], text = summary["protected"], describe(summary)
    assert row["coverage"] > 0.8 > row["unprotected_coverage"] == plain["by_class"][2]["coverage"]
    assert f"from {plain['set_size']['mean']:.2f} to {summary['set_size']['mean']:.2f}" in text
    mask = Predictor.load(tmp_path / "safe").predict(TASK.heldout.features).mask
    assert row["ruled_out"] == pytest.approx(
        1 - mask[:, 2].mean(), abs=0.04 * (kind != "auto") + 1e-9
    )

    results = [evaluate_runs([tmp_path / name]) for name in ("plain", "safe")]
    assert results[1].summary["protected"] == summary["protected"]
    runs = [
        Result("skin", name, seed, by_class=class_figures(each.evaluations[0]))
        for name, each in zip(("plain", "safe"), results, strict=True)
        for seed in (0, 1)
    ]
    compared = Results(runs, reference="plain", scores=["hps"], alphas=[0.1])
    found = {table.title: table.rows for table in tables.build_tables(compared)}
    assert found[tables.SHORT][0][2].text.startswith(f"mel {row['unprotected_coverage']:.0%}")
    assert [cell.text for cell in found[tables.PROTECTED][0][1:5]] == [
        *("safe", "mel", "90.0%", f"{row['coverage']:.1%}")
    ]


def test_without_test_rows_the_left_out_rows_name_the_class(tmp_path):
    text = describe(run(tmp_path, KINDS["auto"], TASK.without_heldout()))
    assert f" of {sum(TASK.validation.labels == 2)})" in text and "add --protect mel" in text


def test_too_few_cases_are_counted(tmp_path):
    labels = TASK.validation.labels
    rows = np.append(np.flatnonzero(labels < 2), np.flatnonzero(labels == 2)[:4])
    task = replace(TASK, validation=TASK.validation.take(rows))
    text = describe(run(tmp_path, KINDS["auto"].override({"eval.protect": "mel"}), task))
    assert "ruled out for 0.0%" in text and "needs 5 more" in text


@pytest.mark.parametrize("kind", KINDS)
def test_extra_cases_calibrate_their_class_and_enter_no_other_figure(kind, tmp_path):
    """At this level, the three drawn cases alone could never rule their class out."""
    settings = KINDS[kind].override({"eval.protect": "mel", "eval.alpha": 0.2})
    part, task = settings.protocol.calibrates, TASK.without_heldout() if kind == "auto" else TASK
    rows = task.part(part)
    extra = rows.ids[rows.labels == 2][3:]
    summary = run(tmp_path, settings, replace(task, extra_cases=tuple(extra)))
    [row] = summary["protected"]
    assert (summary["rows"], row["rows"]) == (len(rows) - len(extra), 3)
    assert (row["cases"], row["missing_cases"]) == (len(extra) + 3, 0) and row["ruled_out"] > 0
    assert evaluate_runs([tmp_path]).summary["protected"] == summary["protected"]
