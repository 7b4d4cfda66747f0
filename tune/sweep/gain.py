"""What tuning gained over the task's own settings, and whether that is more than noise.

Both are retrained on the same fresh seeds and measured on the same validation rows, so the
differences are paired. The interval covers the draw of the rows and of the seeds. The same rows
chose the tuned trial, so it is widened to hold for all the trials at once (Bonferroni).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import stdtrit

from cpjdot.conformal.temperature import fit_temperature
from cpjdot.conformal.validation import validation_metrics
from pipelines.results.stored import StoredRun
from tune.space import DIRECTIONS

CONFIDENCE = 0.9
FOLDS = 16

Rows = NDArray[np.bool_]


class Difference(NamedTuple):
    """One objective. A positive `gain` is an improvement, and lies from `low` to `high`."""

    trial_0: float
    tuned: float
    gain: float
    low: float
    high: float


@dataclass(frozen=True)
class Gain:
    """Of `trial`, which was chosen among `rivals` trials other than 0. Trial 0 has no figures."""

    trial: int
    rivals: int
    objectives: dict[str, Difference]

    @property
    def beyond_noise(self) -> bool:
        return any(difference.low > 0 for difference in self.objectives.values())

    def summary(self) -> dict[str, object]:
        figures = {name: difference._asdict() for name, difference in self.objectives.items()}
        verdict = {"confidence": CONFIDENCE, "beyond_noise": self.beyond_noise}
        return {"trial": self.trial, "rivals": self.rivals, **verdict, **figures}

    def describe(self, deployed: int) -> str:
        if self.trial == 0:
            return "Tuning gained nothing: trial 0, the task's own settings, is the choice."
        figures = "; ".join(
            f"{name.replace('_', ' ')} {d.trial_0:.3f} → {d.tuned:.3f}, a gain of {d.gain:z.3f} "
            f"({d.low:z.3f} to {d.high:z.3f})"
            for name, d in self.objectives.items()
        )
        verdict = "That is more than noise." if self.beyond_noise else "That could be noise."
        if deployed != self.trial:
            verdict += f" Trial 0 is kept; --pick {self.trial} would deploy the other."
        return (
            f"Tuning, from trial 0 to trial {self.trial}, on validation rows: {figures}. The "
            f"{CONFIDENCE:.0%} interval allows for a choice among {self.rivals}. {verdict}"
        )


def differences(
    own: Sequence[StoredRun], tuned: Sequence[StoredRun], objectives: Sequence[str], rivals: int
) -> dict[str, Difference]:
    """Compare runs seed by seed. Only their validation rows are read.

    Leaving out one fold of rows at a time (the jackknife) also moves the threshold, which a spread
    of the rows' own set sizes would take as known.
    """
    folds = _folds(own[0])
    subsets = [folds >= 0, *(folds != fold for fold in range(folds.max() + 1))]
    # [seeds, subsets, objectives]
    before, after = (
        np.array([list(map(_measurer(run, objectives), subsets)) for run in runs])
        for runs in (own, tuned)
    )
    gains = (before - after) * [1 if DIRECTIONS[name] == "minimize" else -1 for name in objectives]
    by_seed, by_fold, count = gains[:, 0], gains[:, 1:].mean(0), len(subsets) - 1
    gain = by_seed.mean(0)
    # Around the whole's gain: where too few rows remain, all folds give full sets, and agree.
    variance = (count - 1) * ((by_fold - gain) ** 2).mean(0)
    if len(own) > 1:
        variance += by_seed.var(0, ddof=1) / len(own)
    miss = (1 - CONFIDENCE) / (2 * rivals * len(objectives))
    margin = stdtrit(count - 1, 1 - miss) * np.sqrt(variance)
    columns = before[:, 0].mean(0), after[:, 0].mean(0), gain, gain - margin, gain + margin
    return dict(zip(objectives, map(Difference._make, np.stack(columns, 1).tolist()), strict=True))


def _folds(run: StoredRun) -> NDArray[np.int64]:
    """Each validation row's fold. A group's rows stay together, unless there is but one group."""
    assert run.validation is not None
    units = np.arange(len(run.validation.labels))
    if run.validation.groups is not None and len(set(run.validation.groups)) > 1:
        units = np.unique(run.validation.groups, return_inverse=True)[1]
    return np.random.default_rng(0).permutation(units.max() + 1)[units] % FOLDS


def _measurer(run: StoredRun, objectives: Sequence[str]) -> Callable[[Rows], list[float]]:
    assert run.validation is not None
    logits, labels = torch.tensor(run.validation.outputs), torch.tensor(run.validation.labels)
    settings = run.settings.eval
    if isinstance(settings.temperature, str):
        settings = settings.model_copy(update={"temperature": fit_temperature(logits, labels)})

    def measure(rows: Rows) -> list[float]:
        kept = torch.from_numpy(rows)
        metrics = validation_metrics(
            logits[kept],
            labels[kept],
            settings,
            run.conflicts,
            classes=run.heldout.classes,
            class_groups=run.class_groups,
        )
        return [metrics[name] for name in objectives]

    return measure
