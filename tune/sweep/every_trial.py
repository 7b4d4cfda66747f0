"""A sweep of `--config auto`, which may not spend the labels that it calibrates on.

Its points are drawn without a look at any result, and none is crowned. The model holds the heads of
all trials, and chooses among them inside full conformal prediction.
"""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from optuna import create_study
from optuna.samplers import RandomSampler

from cpjdot.auto.adaptation import HEADS_PER_RECIPE
from cpjdot.conformal.full import SIGNIFICANCE
from cpjdot.seeds import derive_seed
from pipelines.report import page
from pipelines.report.outputs import track_results
from pipelines.results.ranked_summary import describe_ranked
from pipelines.runs.auto import AutoResult, auto_trial, perform_auto, write_auto
from tune.jobs import Jobs
from tune.space import Point, Space
from tune.strategy import ALL_DRAWS, Strategy, importances
from tune.sweep.backbones import backbone_figures, describe_backbones
from tune.sweep.launch import Sweep
from tune.sweep.outputs import track_winner
from tune.sweep.report import count_states, search_sections
from tune.trials import Trial, state_counts

logger = logging.getLogger(__name__)

FIGURES = "Here, validation figures are of the calibration rows, each left out in turn."


def complete_blindly(sweep: Sweep, total: int, deadline: float) -> str:
    strategy = BlindStrategy(sweep.settings.seed)
    return sweep.complete(total, strategy, EveryTrial(sweep), work=auto_trial, deadline=deadline)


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

    def finish(self, trials: Sequence[Trial]) -> str:
        sweep, path = self._sweep, self._sweep.folder.path
        kept = [trials[0], *(trial for trial in trials[1:] if trial.state == "COMPLETE")]
        logger.info("Fitting one model with the heads of %d trials.", len(kept))
        recipes = [sweep.settings.override(trial.parameters) for trial in kept]
        result = perform_auto(recipes, [sweep.task_of(trial.parameters) for trial in kept])
        chosen = kept[result.recipe_of(result.fitted.head)]
        gain = tuning_gain(result, kept)
        words = describe_gain(gain, chosen, full=result.fitted.model.full)
        shares = {name: importances(sweep.space, trials, name) for name in sweep.space.objectives}
        summary = write_auto(
            path,
            result,
            recipes,
            sweep.task,
            sections=[
                page.Section("What tuning gained", [page.paragraph(words)]),
                *search_sections(trials, chosen, sweep.space, shares, FIGURES),
            ],
            figures={
                "winner": {"trial": chosen.number, "parameters": chosen.parameters},
                "gain": gain,
                "backbones": backbone_figures(trials, sweep.space),
                "trials": state_counts(trials),
                "space": {"name": sweep.space.name, **sweep.space.describe()},
                "importances": shares,
            },
        )
        sweep.progress.mark_winner(chosen)
        track_results(sweep.run, path, summary)
        track_winner(sweep.run, path, chosen)
        lines = ["", f"{count_states(trials)}.", *describe_backbones(trials, sweep.space), words]
        lines += ["", describe_ranked(summary), ""]
        files = f"Report        {path / 'report.html'}", f"Model         {path / 'model'}"
        return "\n".join([*lines, *files])


def tuning_gain(result: AutoResult, trials: Sequence[Trial]) -> dict[str, Any] | None:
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
