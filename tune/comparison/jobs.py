"""The jobs of a comparison, what is recorded of each, and the order in which they become due."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from cpjdot.settings import Settings
from tune.comparison.plan import SEARCH_SEED, Entry, Plan
from tune.space import Point
from tune.trials import Trial, best_views, front

OBJECTIVE = "validation/set_size"
RANDOM_TRIALS = 4  # with the entry's own settings


@dataclass(frozen=True)
class PlannedJob:
    """One training: a trial of a search, or a reported run with the `point` that `trial` tried.

    Trial 0 is the entry's own settings, so a run that reports them is the same job whether or
    not there was a search. A run of `auto` keeps its settings, and gets the trials' best `views`.
    """

    entry: Entry
    seed: int
    trial: int = 0
    point: Point = field(default_factory=dict)
    views: tuple[int, ...] = ()

    @property
    def is_trial(self) -> bool:
        return self.seed == SEARCH_SEED

    @property
    def name(self) -> str:
        if self.is_trial:
            return f"trial-{self.trial}"
        if self.views:
            return f"seed-{self.seed}-views-{'-'.join(map(str, self.views))}"
        return f"seed-{self.seed}-trial-{self.trial}" if self.trial else f"seed-{self.seed}"

    def settings(self) -> Settings:
        return self.entry.settings.override({**self.point, "seed": self.seed})

    def __str__(self) -> str:
        return f"{self.entry.task} / {self.entry.method} / {self.name}"


@dataclass(frozen=True)
class JobRecord:
    """What became of a job. Each of `measures` has `score`, `alpha` and held-out metrics.

    `by_class` has the `class_figures` of a reported run, unless an earlier release recorded it.
    """

    point: Point
    history: list[dict[str, float]] = field(default_factory=list)
    measures: list[dict[str, Any]] = field(default_factory=list)
    failure: str | None = None
    traceback: str | None = None
    by_class: dict[str, list[dict[str, Any]]] | None = None


Stored = Callable[[PlannedJob], JobRecord | None]


def search_so_far(entry: Entry, budget: int, stored: Stored) -> list[Trial]:
    """An entry's finished trials. Their `parameters` are the changes to its own settings."""
    trials = []
    for number in range(budget if entry.space else 0):
        if (record := stored(PlannedJob(entry, SEARCH_SEED, number))) is None:
            break
        trials.append(
            Trial(number, "FAIL" if record.failure else "COMPLETE", record.point, record.history)
        )
    return trials


def reported_jobs(plan: Plan, entry: Entry, stored: Stored) -> list[PlannedJob] | None:
    """The runs whose results go in the tables, or None while the search is incomplete."""
    trials = search_so_far(entry, plan.trials, stored)
    if entry.space and len(trials) < plan.trials:
        return None
    if entry.tunes_views:
        views = tuple(trial.number for trial in best_views(trials))
        return [PlannedJob(entry, seed, views=views) for seed in plan.seeds]
    [best] = front(trials, ["set_size"]) or [Trial(0, "FAIL", {})]
    return [PlannedJob(entry, seed, best.number, best.parameters) for seed in plan.seeds]


def is_finished(job: PlannedJob, stored: Stored) -> bool:
    """A failed trial has used its share of the budget. A failed run is tried at each launch."""
    record = stored(job)
    return record is not None and (job.is_trial or not record.failure)


def outline(plan: Plan, stored: Stored) -> Iterator[tuple[PlannedJob, bool]]:
    """Every job, and whether it is finished. Points that a search has yet to find are blank."""
    for entry in plan.entries:
        for number in range(plan.trials if entry.space else 0):
            trial = PlannedJob(entry, SEARCH_SEED, number)
            yield trial, is_finished(trial, stored)
        runs = reported_jobs(plan, entry, stored)
        for run in runs or [PlannedJob(entry, seed) for seed in plan.seeds]:
            yield run, runs is not None and is_finished(run, stored)


def due_jobs(plan: Plan, entry: Entry, stored: Stored) -> list[PlannedJob]:
    """What an entry can run next: its next trial, or else its unfinished runs.

    A search runs one trial at a time, so its course depends on neither the number of workers nor
    interruptions. Different entries' searches run side by side.
    """
    runs = reported_jobs(plan, entry, stored)
    if runs is not None:
        return [run for run in runs if not is_finished(run, stored)]
    trials = search_so_far(entry, plan.trials, stored)
    return [PlannedJob(entry, SEARCH_SEED, len(trials), _next_point(entry, trials))]


def _next_point(entry: Entry, trials: list[Trial]) -> Point:
    """The entry's own settings come first, and again when a finite space is used up."""
    from tune.strategy import Strategy

    assert entry.space is not None
    start = entry.space.starting_point(entry.settings)
    if entry.tunes_views and 0 < len(trials) < len(
        opening := entry.space.opening_points(entry.settings)
    ):
        return {key: value for key, value in opening[len(trials)].items() if value != start[key]}
    tried = [replace(trial, parameters=start | trial.parameters) for trial in trials]
    return (tried and Strategy(random_trials=RANDOM_TRIALS).propose(entry.space, tried)) or {}
