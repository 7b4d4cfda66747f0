"""What a worker does for a reported run: one fit, and its figures on the held-out rows."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from cpjdot.auto.tuning import TunedView, view_features, with_tuned
from cpjdot.data.samples import Task
from cpjdot.settings import Settings
from pipelines.results.run import StoredRun
from pipelines.runs.auto import run_auto
from pipelines.runs.perform import perform_run
from tune.comparison.classes import class_figures
from tune.comparison.jobs import JobRecord
from tune.comparison.plan import PAPER, PAPER_SETTINGS


def run_and_measure(
    folder: Path,
    scores: Sequence[str],
    tuned: Mapping[str, TunedView],
    settings: Settings,
    task: Task,
    **options: Any,
) -> tuple[StoredRun, JobRecord]:
    """Return the run, for the driver to store in `folder`, and its record."""
    if tuned:
        features = {k: view_features(view, settings, task, **options) for k, view in tuned.items()}
        result = run_auto(settings, with_tuned(task, features), tuned=tuned, **options)
    else:
        result = perform_run(settings, task, **options)
    run = result.stored(folder, task)
    by_class = class_figures(run.evaluate())
    return run, JobRecord({}, run.history, measure(run, scores), by_class=by_class)


def measure(run: StoredRun, scores: Sequence[str]) -> list[dict[str, Any]]:
    """Average each held-out metric over the splits, for each reported score and level.

    The seed alone draws the splits, so all methods and scores are measured on the same ones.
    """
    measures = []
    for score in scores:
        changes = PAPER_SETTINGS if score == PAPER else {"eval.score": score}
        evaluation = replace(run, settings=run.settings.override(changes)).evaluate()
        metrics = evaluation.metrics()
        for at, alpha in enumerate(evaluation.alphas):
            means = {name: float(values[at].mean()) for name, values in metrics.items()}
            missed, right = evaluation.tally.by_size[at, :, 1].sum(0).tolist()
            if missed + right:
                means["singleton_accuracy"] = right / (missed + right)
            measures.append({"score": score, "alpha": alpha, **means})
    return measures
