"""The jobs of a comparison, what is recorded of each, and the order in which they become due."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from cpjdot.settings import Settings
from pipelines.compare.plan import SEARCH_SEED, Entry, Plan
from tune.space import Point, Space

OBJECTIVE = "validation/set_size"
RANDOM_TRIALS = 3


@dataclass(frozen=True)
class Job:
    """One training: a trial of a search, or a reported run with the `point` that `trial` tried.

    Trial 0 is the entry's own settings, so a run that reports them is the same job whether or
    not there was a search.
    """

    entry: Entry
    seed: int
    trial: int = 0
    point: Point = field(default_factory=dict)

    @property
    def is_trial(self) -> bool:
        return self.seed == SEARCH_SEED

    @property
    def name(self) -> str:
        if self.is_trial:
            return f"trial-{self.trial}"
        return f"seed-{self.seed}-trial-{self.trial}" if self.trial else f"seed-{self.seed}"

    def settings(self) -> Settings:
        return self.entry.settings.override({**self.point, "seed": self.seed})

    def __str__(self) -> str:
        return f"{self.entry.task} / {self.entry.method} / {self.name}"


@dataclass(frozen=True)
class Record:
    """What became of a job. Each of `measures` has `score`, `alpha` and held-out metrics."""

    point: Point
    history: list[dict[str, float]] = field(default_factory=list)
    measures: list[dict[str, Any]] = field(default_factory=list)
    failure: str | None = None
    traceback: str | None = None


Stored = Callable[[Job], Record | None]


def search_so_far(entry: Entry, trials: int, stored: Stored) -> list[Record]:
    records = []
    for number in range(trials if entry.space else 0):
        if (record := stored(Job(entry, SEARCH_SEED, number))) is None:
            break
        records.append(record)
    return records


def winner(trials: list[Record]) -> int:
    """The first trial with the smallest validation set size, or 0 if none succeeded."""
    sizes = {n: trial.history[-1][OBJECTIVE] for n, trial in enumerate(trials) if not trial.failure}
    return min(sizes, key=sizes.__getitem__, default=0)


def reported_jobs(plan: Plan, entry: Entry, stored: Stored) -> list[Job] | None:
    """The runs whose results go in the tables, or None while the search is incomplete."""
    trials = search_so_far(entry, plan.trials, stored)
    if entry.space and len(trials) < plan.trials:
        return None
    best = winner(trials)
    return [Job(entry, seed, best, trials[best].point if best else {}) for seed in plan.seeds]


def is_finished(job: Job, stored: Stored) -> bool:
    """A failed trial has used its share of the budget. A failed run is tried at each launch."""
    record = stored(job)
    return record is not None and (job.is_trial or not record.failure)


def outline(plan: Plan, stored: Stored) -> Iterator[tuple[Job, bool]]:
    """Every job, and whether it is finished. Points that a search has yet to find are blank."""
    for entry in plan.entries:
        for number in range(plan.trials if entry.space else 0):
            trial = Job(entry, SEARCH_SEED, number)
            yield trial, is_finished(trial, stored)
        runs = reported_jobs(plan, entry, stored)
        for run in runs or [Job(entry, seed) for seed in plan.seeds]:
            yield run, runs is not None and is_finished(run, stored)


def due_jobs(plan: Plan, entry: Entry, stored: Stored) -> list[Job]:
    """What an entry can run next: its next trial, or else its unfinished runs.

    A search runs one trial at a time, so its course depends on neither the number of workers nor
    interruptions. Different entries' searches run side by side.
    """
    runs = reported_jobs(plan, entry, stored)
    if runs is not None:
        return [run for run in runs if not is_finished(run, stored)]
    assert entry.space is not None
    trials = search_so_far(entry, plan.trials, stored)
    return [Job(entry, SEARCH_SEED, len(trials), propose(entry.space, entry.settings, trials))]


def propose(space: Space, settings: Settings, trials: list[Record]) -> Point:
    """The changes to try next: none at first, then random ones, then those that TPE suggests."""
    if not trials:
        return {}
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.TPESampler(seed=len(trials), n_startup_trials=1 + RANDOM_TRIALS)
    study = optuna.create_study(sampler=sampler)
    for trial in trials:
        point = space.starting_point(settings) | trial.point
        distributions = space.distributions(point)
        study.add_trial(
            optuna.trial.create_trial(
                params={key: point[key] for key in distributions},
                distributions=distributions,
                # The sampler ignores failed trials, and would return to where they diverged.
                value=float("inf") if trial.failure else trial.history[-1][OBJECTIVE],
            )
        )
    return study.ask(space.distributions()).params
