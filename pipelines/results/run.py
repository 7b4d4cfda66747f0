"""All that evaluation needs of a run, whichever kind of model made it."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cpjdot.conformal.evaluation import evaluate
from cpjdot.conformal.measurement import Evaluation, Ranking, evaluate_ranking
from cpjdot.conformal.splits import group_codes
from cpjdot.data.predictions import Predictions
from cpjdot.names import Caveat
from cpjdot.settings import Settings


@dataclass(frozen=True)
class StoredRun:
    """A model's predictions and their context. A bare table has no method, history or parts.

    `heldout` are the rows to measure. With a `ranking` of them, the model is already calibrated;
    without one, evaluation calibrates on some of them. `part_rows` counts the rows of each part of
    the task, and `notices` are about its data.
    """

    path: Path
    settings: Settings
    heldout: Predictions
    class_groups: dict[str, list[str]]
    conflicts: NDArray[np.bool_] | None
    notices: tuple[str, ...] = ()
    validation: Predictions | None = None
    history: list[dict[str, float]] = field(default_factory=list)
    part_rows: dict[str, int] = field(default_factory=dict)
    transductive: bool = False
    images: dict[str, str] = field(default_factory=dict)  # held-out paths by id, for pictures
    ranking: Ranking | None = None
    extra_cases: tuple[str, ...] = ()  # ids among `heldout` that are no part of the random sample

    @property
    def method(self) -> str | None:
        return self.settings.method.name if self.part_rows else None

    @property
    def caveats(self) -> list[str]:
        return [notice for notice in self.notices if isinstance(notice, Caveat)]

    def evaluate(self, *, curve: bool = False) -> Evaluation:
        """Measure the run's sets. `curve` adds levels for a plot of set size against α."""
        if self.ranking is not None:
            return evaluate_ranking(
                self.ranking,
                self.heldout,
                self.settings.eval,
                class_groups=self.class_groups,
                conflicts=self.conflicts,
                curve=curve,
            )
        rows, extra = self.heldout, None
        if self.extra_cases and rows.ids is not None:
            is_extra = np.isin(rows.ids, self.extra_cases)
            rows, extra = rows.take(~is_extra), rows.take(is_extra)
            codes = group_codes(extra.groups, len(extra))
            extra = extra.take(np.unique(codes, return_index=True)[1])
        return evaluate(
            rows,
            self.settings.eval,
            seed=self.settings.seed,
            validation=self.validation,
            extra_cases=extra,
            class_groups=self.class_groups,
            conflicts=self.conflicts,
            curve=curve,
        )
