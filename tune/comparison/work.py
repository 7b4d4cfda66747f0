"""What a worker does for a reported run: one training, and its figures on the held-out rows."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cpjdot.conformal.evaluation import evaluate
from cpjdot.conformal.summary import METRICS
from cpjdot.data.samples import Task
from cpjdot.settings import Settings
from cpjdot.settings.auto import EVERY_LABEL
from pipelines.results.ranked import RankedRun
from pipelines.results.ranked_summary import level_figures
from pipelines.results.stored import StoredRun
from pipelines.runs.auto import rank_run
from pipelines.runs.perform import perform_run, stored_run
from tune.comparison.plan import PAPER, PAPER_SETTINGS
from tune.jobs import Record


def run_and_measure(
    folder: Path, scores: Sequence[str], settings: Settings, task: Task, **options: Any
) -> tuple[list[Record], list[dict[str, Any]], StoredRun | RankedRun]:
    """The run's reports, its measures, and its predictions for the driver to store in `folder`."""
    if settings.method.name in EVERY_LABEL:
        ranked = rank_run(settings, task, options["device"])
        return [{"step": 1, "train_seconds": ranked.seconds}], measure_ranked(ranked), ranked
    run = stored_run(folder, perform_run(settings, task, **options), task)
    return run.history, measure(run, scores), run


def measure_ranked(run: RankedRun) -> list[dict[str, Any]]:
    score, levels = (
        run.settings.eval.score,
        (level_figures(run, a) for a in run.settings.eval.alphas),
    )
    return [
        {"score": score, "alpha": at["alpha"], **{k: at[k]["mean"] for k in METRICS if k in at}}
        for at in levels
    ]


def measure(run: StoredRun, scores: Sequence[str]) -> list[dict[str, Any]]:
    """Each held-out metric, averaged over the splits, for each reported score and level.

    The seed alone draws the splits, so all methods and scores are measured on the same ones.
    """
    measures = []
    for score in scores:
        changes = PAPER_SETTINGS if score == PAPER else {"eval.score": score}
        evaluation = evaluate(
            run.heldout,
            run.settings.override(changes).eval,
            seed=run.settings.seed,
            validation=run.validation,
            class_groups=run.class_groups,
            conflicts=run.conflicts,
        )
        metrics = evaluation.metrics()
        for at, alpha in enumerate(evaluation.alphas):
            means = {name: float(values[at].mean()) for name, values in metrics.items()}
            measures.append({"score": score, "alpha": alpha, **means})
    return measures
