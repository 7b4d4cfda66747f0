"""The reported runs of a comparison, as plain values: all that tables and plots are made from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from tune.comparison.classes import Rows, mean_over_seeds
from tune.comparison.statistics import Estimate, Values, average


class Measure(NamedTuple):
    """A metric. Those of prediction sets also name their conformal score and level."""

    metric: str
    score: str | None = None
    alpha: float | None = None


ACCURACY = Measure("accuracy")
TRAIN_SECONDS = Measure("train_seconds")


@dataclass(frozen=True)
class Result:
    """One run. A failed one has no values.

    `point` holds the settings that a search changed, and `views` the trials that joined the model.
    """

    task: str
    method: str
    seed: int
    values: Mapping[Measure, float] = field(default_factory=dict)
    point: Mapping[str, Any] = field(default_factory=dict)
    failure: str | None = None
    by_class: Mapping[str, Rows] = field(default_factory=dict)
    views: Sequence[int] = ()


class Results:
    """Tasks, methods and seeds keep the order in which `runs` first names them.

    The first of `scores` and of `alphas` is the headline. `trials` is each search's budget, and
    the methods in `unsearched` had no search.
    For methods that use every label, `labels` has each task's simulated budget, if any.
    `caveats` are what the data's check found that bears on the guarantee.
    """

    def __init__(
        self,
        runs: Sequence[Result],
        *,
        reference: str,
        scores: Sequence[str],
        alphas: Sequence[float],
        trials: int = 0,
        unsearched: Sequence[str] = (),
        labels: Mapping[str, int | None] | None = None,
        caveats: Sequence[str] = (),
    ) -> None:
        self.runs, self.labels, self.caveats, self.unsearched = runs, labels, caveats, unsearched
        self.reference, self.scores, self.alphas, self.trials = reference, scores, alphas, trials
        self.tasks = list(dict.fromkeys(run.task for run in runs))
        self.methods = list(dict.fromkeys(run.method for run in runs))
        self.seeds = list(dict.fromkeys(run.seed for run in runs))
        self.failed = [run for run in runs if run.failure]
        self._values = {(run.task, run.method, run.seed): run.values for run in runs}

    def headline(self, metric: str) -> Measure:
        return Measure(metric, self.scores[0], self.alphas[0])

    def tasks_with(self, measure: Measure) -> list[str]:
        return list(dict.fromkeys(run.task for run in self.runs if measure in run.values))

    def values(self, method: str, measure: Measure, tasks: Sequence[str] | None = None) -> Values:
        """[tasks, seeds], by default for all tasks, with NaN for a run that has no such value."""
        return np.array(
            [
                [self._values.get((task, method, s), {}).get(measure, np.nan) for s in self.seeds]
                for task in tasks or self.tasks
            ]
        )

    def mean(
        self, method: str, measure: Measure, tasks: Sequence[str] | None = None
    ) -> Estimate | None:
        """Set sizes are averaged geometrically, so that a task with large sets weighs no more."""
        return average(self.values(method, measure, tasks), geometric=measure.metric == "set_size")

    def by_class(self, part: str, key: str) -> dict[tuple[str, str], Rows]:
        """Average one `part` of the runs' class figures over the seeds, by task and method."""
        seeds: dict[tuple[str, str], list[Rows]] = {}
        for run in self.runs:
            seeds.setdefault((run.task, run.method), []).append(run.by_class.get(part, []))
        return {entry: mean_over_seeds(rows, key) for entry, rows in seeds.items()}

    def averages(self, method: str) -> dict[str, Estimate]:
        """A method's headline figures over all tasks, by metric."""
        measures = (self.headline("set_size"), self.headline("coverage"), ACCURACY, TRAIN_SECONDS)
        return {m.metric: mean for m in measures if (mean := self.mean(method, m))}
