"""A sweep of `--config auto`, which may not spend the labels that it calibrates on.

Its points are drawn without a look at any result, and all trials are kept. The model holds
their heads, and chooses among them inside full conformal prediction.
"""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from optuna import create_study
from optuna.samplers import RandomSampler

from cpjdot.auto.adaptation import HEADS_PER_RECIPE
from cpjdot.conformal.full import SIGNIFICANCE, log_loss
from cpjdot.data.samples import Task
from cpjdot.seeds import derive_seed
from cpjdot.settings import Settings
from pipelines.report.extras import Extras
from pipelines.runs.auto import AutoFit, run_recipes
from pipelines.runs.backlog import with_backlog
from pipelines.runs.perform import perform_run, save_run
from tune.jobs import Jobs
from tune.space import Point, Space
from tune.strategy import ALL_DRAWS, Strategy
from tune.sweep.launch import Sweep
from tune.sweep.outputs import Outcome
from tune.trials import Trial

logger = logging.getLogger(__name__)

FIGURES = "Here, validation figures are of the calibration rows, each left out in turn."
TRIAL_METRICS = ("set_size", "accuracy", "conflict_rate")


def auto_trial(settings: Settings, task: Task, **options: Any) -> list[dict[str, float]]:
    """Give a trial's one report, from the calibration rows, each left out. It selects nothing."""
    run = perform_run(settings, task, **options).stored(Path(), task)
    figures, rows = run.evaluate().metrics(), run.heldout
    own = torch.tensor(rows.outputs[np.arange(len(rows)), rows.labels])
    metrics = {"log_loss": log_loss(own).mean().item()}
    metrics |= {k: figures[k].item(0) for k in TRIAL_METRICS if k in figures}
    return [run.history[-1] | {f"validation/{name}": value for name, value in metrics.items()}]


@dataclass(frozen=True)
class BlindStrategy(Strategy):
    prune: bool = False

    def warning(self, total: int, concurrent: int) -> None:
        """However many trials run at once, none was to learn from another."""

    def draws(self, space: Space, trials: Sequence[Trial]) -> Iterator[Point]:
        seed = derive_seed(self.seed or 0, "sampler", len(trials)) % 2**32
        study = create_study(sampler=RandomSampler(seed))
        return (study.ask(space.distributions()).params for _ in range(ALL_DRAWS))


class EveryTrial:
    def __init__(self, sweep: Sweep) -> None:
        self._sweep = sweep

    def jobs(self, trials: Sequence[Trial]) -> Jobs:
        return iter(())  # The heads share most of their work, so one process fits them all.

    def finish(self, trials: Sequence[Trial]) -> Outcome:
        sweep, path = self._sweep, self._sweep.folder.path
        kept = [trials[0], *(trial for trial in trials[1:] if trial.state == "COMPLETE")]
        logger.info("Fitting one model with the heads of %d trials.", len(kept))
        recipes = [sweep.settings.override(trial.parameters) for trial in kept]
        result = run_recipes(recipes, [sweep.task_of(trial.parameters) for trial in kept])
        result = with_backlog(path, result, sweep.task)
        fit = result.model
        assert isinstance(fit, AutoFit)
        chosen, gain = kept[fit.recipe_of(fit.fitted.head)], tuning_gain(fit, kept)
        words = describe_gain(gain, chosen, full=fit.fitted.model.full)
        extras = Extras({"gain": gain}, [words]) + result.extras
        noise = {"log_loss": _standard_error(fit.fitted.losses)}
        return Outcome(chosen, save_run(path, result, sweep.task), FIGURES, extras, noise=noise)


def _standard_error(losses: NDArray[np.float32]) -> float:
    """Give the error of a head's mean loss against the others', from losses [heads, rows]."""
    if min(losses.shape) < 2:
        return 0.0
    return float(np.sqrt((losses - losses.mean(0)).var(1, ddof=1).mean() / losses.shape[1]))


def tuning_gain(result: AutoFit, trials: Sequence[Trial]) -> dict[str, Any] | None:
    """How far the best other trial lowers trial 0's log loss, paired by row."""
    losses, chosen, own = result.fitted.losses, result.fitted.head, HEADS_PER_RECIPE
    if len(losses) == own or losses.shape[1] < 2:
        return None
    means = losses.mean(1)
    best = chosen if chosen >= own else own + int(means[own:].argmin())
    gains = losses[means[:own].argmin()] - losses[best]
    return {
        "trial": trials[result.recipe_of(best)].number,
        "log_loss": float(gains.mean()),
        "standard_error": float(gains.std(ddof=1) / np.sqrt(len(gains))),
        "of": float(means[:own].min()),
    }


def describe_gain(gain: dict[str, Any] | None, chosen: Trial, *, full: bool) -> str:
    if gain is None:
        return "There is nothing to compare with trial 0, which is kept."
    text = (
        f"Trial {gain['trial']} gains {gain['log_loss']:.3f} ± {gain['standard_error']:.3f} in log "
        f"loss on trial 0's {gain['of']:.3f}, flattered by being the best of many. "
    )
    if chosen.number:
        text += f"That is over {SIGNIFICANCE:g} standard errors, so trial {chosen.number} is used."
    else:
        text += "That is within noise, so trial 0 is used."
    if full:
        text += (
            " The model holds every trial and repeats this choice with each new sample, which "
            "keeps the guarantee exact. Training one trial's settings on these labels would not."
        )
    return text
