"""Fit `--config auto` or its peer, and rank the rows that evaluate it."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import torch

from cpjdot.auto.adaptation import HEADS_PER_RECIPE
from cpjdot.auto.fit import Candidates, Fitted, assess, fit_auto
from cpjdot.auto.tuning import TunedView
from cpjdot.auto.worth import view_worth
from cpjdot.conformal.measurement import Evaluation, Ranking
from cpjdot.conformal.ranks import Ranks
from cpjdot.data.samples import Task
from cpjdot.models.devices import choose_device
from cpjdot.predictor import Predictor
from cpjdot.predictor.building import auto_predictor
from cpjdot.settings import Settings
from cpjdot.settings.auto import AutoSettings
from pipelines.report import page
from pipelines.report.extras import Extras
from pipelines.report.views import view_extras
from pipelines.runs.result import RunResult

PRIVACY = (
    "The model folder holds reduced features of the calibration rows, with their labels, and of up "
    "to 4,096 other target samples and 600 source samples. Guard it as you guard that data."
)


@dataclass(frozen=True)
class AutoFit:
    """`order` lists the recipes as the heads have them, and `views` has each kept backbone's."""

    fitted: Fitted
    order: list[int]
    views: list[Settings]
    tuned: Mapping[str, TunedView]

    def recipe_of(self, head: int) -> int:
        return self.order[head // HEADS_PER_RECIPE]

    def predictor(self, result: RunResult, task: Task, evaluation: Evaluation) -> Predictor:
        return auto_predictor(self.fitted.model, task, self.views, tuned=self.tuned)


def run_auto(
    settings: Settings,
    task: Task,
    *,
    device: str | torch.device | None = None,
    tuned: Mapping[str, TunedView] | None = None,
    **_: Any,
) -> RunResult:
    """Fit and rank. The task's samples hold the features of any `tuned` views."""
    return run_recipes([settings], [task], device, tuned)


def run_recipes(
    recipes: Sequence[Settings],
    tasks: Sequence[Task],
    device: str | torch.device | None = None,
    tuned: Mapping[str, TunedView] | None = None,
) -> RunResult:
    """Fit one model that holds all the recipes, each on its task. The first is the default."""
    started = time.perf_counter()
    by_model: dict[str, list[int]] = {}
    for at, settings in enumerate(recipes):
        by_model.setdefault(settings.model.model_dump_json(), []).append(at)
    groups = list(by_model.values())
    candidates = [
        Candidates(tasks[group[0]], [_recipe(recipes[at]) for at in group]) for group in groups
    ]
    fitted = fit_auto(candidates, recipes[0], device or choose_device())
    history = _history(started)
    views = [groups[kept][0] for kept in dict.fromkeys(fitted.kept)]
    ranks = assess(fitted.model, [tasks[at] for at in views], recipes[0].eval)
    ranking = _ranking(ranks, tasks[0], "full" if fitted.model.full else "split")
    if recipes[0].eval.protect:  # to report the price
        plain = assess(fitted.model, [tasks[at] for at in views], recipes[0].eval.unprotected)
        ranking = replace(ranking, unprotected=plain)
    extras = Extras(sections=[page.Section("What the model holds", [page.paragraph(PRIVACY)])])
    drawn = ~np.isin(tasks[0].validation.ids, tasks[0].extra_cases)
    if fitted.model.evidence is not None and drawn.any():
        worth = view_worth(fitted.model, recipes[0].eval.alpha, drawn, tuned or ())
        extras = view_extras(worth) + extras
    order = [at for group in groups for at in group]
    fit = AutoFit(fitted, order, [recipes[at] for at in views], tuned or {})
    return RunResult(recipes[0], history, ranking, fit, extras)


def run_peer(settings: Settings, task: Task, **_: Any) -> RunResult:
    from cpjdot.auto.peer import assess_peer  # scikit-learn is slow to import

    started = time.perf_counter()
    ranks = assess_peer(task, settings)
    return RunResult(settings, _history(started), _ranking(ranks, task, "cross"), None)


def _recipe(settings: Settings) -> AutoSettings:
    assert isinstance(settings.method, AutoSettings)
    return settings.method


def _history(started: float) -> list[dict[str, float]]:
    return [{"step": 1, "train_seconds": time.perf_counter() - started}]


def _ranking(ranks: Ranks, task: Task, procedure: Literal["full", "split", "cross"]) -> Ranking:
    rows = task.validation
    counts = np.bincount(rows.labels, minlength=len(task.classes))
    return Ranking(ranks, counts, procedure, len(task.heldout) > 0, rows.groups is not None)
