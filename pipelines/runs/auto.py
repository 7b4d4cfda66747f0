"""One run of `--config auto`, or of its peer: fit it, rank rows, and write its folder."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from cpjdot.auto.adaptation import HEADS_PER_RECIPE
from cpjdot.auto.fit import Candidates, Fitted, assess, fit_auto
from cpjdot.conformal.full import log_loss
from cpjdot.conformal.ranks import Ranks
from cpjdot.data.samples import Task
from cpjdot.models.inference import default_device
from cpjdot.predictor import Predictor
from cpjdot.predictor.auto import AutoSets
from cpjdot.settings import Settings
from cpjdot.settings.auto import AutoSettings
from pipelines.report.page import Section
from pipelines.report.pictures import picture_sections
from pipelines.results.ranked import RankedRun, store_ranked
from pipelines.results.ranked_summary import level_figures, level_sets, summarize_ranked


@dataclass(frozen=True)
class AutoResult:
    """`order` lists the recipes as the heads have them, and `views` each kept view's recipe."""

    fitted: Fitted
    run: RankedRun
    order: list[int]
    views: list[int]

    def recipe_of(self, head: int) -> int:
        return self.order[head // HEADS_PER_RECIPE]


def perform_auto(
    recipes: Sequence[Settings], tasks: Sequence[Task], device: str | torch.device | None = None
) -> AutoResult:
    """Fit one model that holds all the recipes, each on its task. The first is the default."""
    started = time.perf_counter()
    by_model: dict[str, list[int]] = {}
    for at, settings in enumerate(recipes):
        by_model.setdefault(settings.model.model_dump_json(), []).append(at)
    groups = list(by_model.values())
    candidates = [
        Candidates(tasks[group[0]], [_recipe(recipes[at]) for at in group]) for group in groups
    ]
    device = device or default_device()
    fitted = fit_auto(candidates, recipes[0], device)
    seconds = time.perf_counter() - started
    views = [groups[kept][0] for kept in fitted.kept]
    ranks = assess(fitted.model, [tasks[at] for at in views], recipes[0].eval)
    run = _ranked(recipes[0], tasks[0], ranks, full=fitted.model.full, seconds=seconds)
    return AutoResult(fitted, run, [at for group in groups for at in group], views)


def rank_run(settings: Settings, task: Task, device: str | torch.device | None = None) -> RankedRun:
    """Of either method that uses every label, without its model."""
    if settings.method.name == "auto":
        return perform_auto([settings], [task], device).run
    from cpjdot.auto.peer import assess_peer

    started = time.perf_counter()
    ranks = assess_peer(task, settings)
    return _ranked(settings, task, ranks, full=True, seconds=time.perf_counter() - started)


def auto_trial(settings: Settings, task: Task, *, device: str, **_: Any) -> list[dict[str, float]]:
    """A trial's one report, from the calibration rows, each left out. It selects nothing."""
    run = rank_run(settings, task.without_heldout(), device)
    figures = level_figures(run, settings.eval.alpha)
    own = torch.tensor(run.ranks.probabilities[np.arange(len(run.labels)), run.labels])
    metrics = {"log_loss": log_loss(own).mean().item()}
    metrics |= {
        k: figures[k]["mean"] for k in ("set_size", "accuracy", "conflict_rate") if k in figures
    }
    record = {f"validation/{name}": value for name, value in metrics.items()}
    return [{"step": 1, "train_seconds": run.seconds, **record}]


def write_auto(
    folder: Path,
    result: AutoResult,
    recipes: Sequence[Settings],
    task: Task,
    *,
    sections: Sequence[Section] = (),
    figures: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Write a run's folder, with more `sections` and `figures`, and return its summary."""
    from pipelines.report.ranked import write_ranked  # matplotlib is slow to import

    run = result.run
    store_ranked(folder, run)
    sets = AutoSets.new(result.fitted.model, task, [recipes[at] for at in result.views])
    Predictor(sets).save(folder / "model")
    summary = summarize_ranked(run) | dict(figures or {})
    paths = (task.heldout if run.tested else task.validation).paths
    mask = level_sets(run, run.settings.eval.alpha)
    count = run.settings.eval.pictures
    pictures = picture_sections(paths, mask, run.labels, task.classes, count=count)
    write_ranked(folder, run, summary, [*pictures, *sections])
    return summary


def _recipe(settings: Settings) -> AutoSettings:
    assert isinstance(settings.method, AutoSettings)
    return settings.method


def _ranked(
    settings: Settings, task: Task, ranks: Ranks, *, full: bool, seconds: float
) -> RankedRun:
    calibration = task.validation
    uses = {
        "train_and_calibrate": len(calibration) * full,
        "train": len(task.labeled),
        "calibrate": len(calibration) * (not full),
        "test": len(task.heldout),
        "pool": len(task.unlabeled),
    }
    return RankedRun(
        settings,
        ranks,
        (task.heldout if len(task.heldout) else calibration).labels,
        task.conflicts,
        classes=list(task.classes),
        class_groups=task.class_groups,
        uses=uses,
        calibration_counts=np.bincount(calibration.labels, minlength=len(task.classes)).tolist(),
        grouped=calibration.groups is not None,
        notices=list(task.notices),
        caveats=list(task.caveats),
        seconds=seconds,
    )
