"""What is known about trials, and the choice of a winner. Both rest on validation rows alone."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from operator import le
from typing import Any, Literal

from cpjdot.errors import InputError
from tune.jobs import SweepError
from tune.space import DIRECTIONS

State = Literal["WAITING", "RUNNING", "COMPLETE", "PRUNED", "FAIL"]
STATE_WORDS = {
    "COMPLETE": "complete",
    "PRUNED": "pruned",
    "FAIL": "failed",
    "WAITING": "interrupted",
    "RUNNING": "running",
}
# How much of the first objective the default point of a front may give up for the second.
FRONT_TOLERANCE = 0.1
# Each adds a pass through its tuned blocks to every prediction.
KEPT_VIEWS = 3


@dataclass(frozen=True)
class Trial:
    """`history` has one record per report. `worker` says where the trial last ran."""

    number: int
    state: State
    parameters: dict[str, Any]
    history: list[dict[str, float]] = field(default_factory=list)
    cause: str | None = None
    worker: dict[str, Any] = field(default_factory=dict)
    started: datetime | None = None
    ended: datetime | None = None

    @property
    def finished(self) -> bool:
        return self.state not in ("WAITING", "RUNNING")

    @property
    def latest(self) -> dict[str, float]:
        return self.history[-1] if self.history else {}

    @property
    def metrics(self) -> dict[str, float]:
        """The validation metrics of the latest report."""
        return {
            name.removeprefix("validation/"): value
            for name, value in self.latest.items()
            if name.startswith("validation/")
        }


def unbeaten(points: Sequence[Sequence[float]]) -> list[int]:
    """The positions of the points that no other beats, lowest first by the first cost.

    Of equal points the earliest stands, so with one cost this is the best point alone.
    """
    kept: list[int] = []
    for at in sorted(range(len(points)), key=lambda at: list(points[at])):
        if not any(all(map(le, points[other], points[at])) for other in kept):
            kept.append(at)
    return kept


def front(trials: Sequence[Trial], objectives: Sequence[str]) -> list[Trial]:
    """The complete trials that no other beats, best first by the first objective."""
    complete = sorted((t for t in trials if t.state == "COMPLETE"), key=lambda t: t.number)
    return [complete[at] for at in unbeaten([costs(trial, objectives) for trial in complete])]


def winner(trials: Sequence[Trial], objectives: Sequence[str]) -> Trial:
    """The best trial; on a front, the best by the other objectives within 10% of the first."""
    points = front(trials, objectives)
    if not points:
        causes = [trial.cause for trial in trials if trial.cause]
        raise SweepError(
            f"None of the {len(trials)} trials completed."
            + (f" The last failure was {causes[-1]}" if causes else "")
        )
    best = costs(points[0], objectives)[0]
    limit = best + FRONT_TOLERANCE * abs(best)
    near = [trial for trial in points if costs(trial, objectives)[0] <= limit]
    return min(near, key=lambda trial: costs(trial, objectives)[1:])


def best_views(trials: Sequence[Trial]) -> list[Trial]:
    """Return the complete trials whose views join an `auto` model, the best first."""
    complete = [trial for trial in trials if trial.state == "COMPLETE"]
    return sorted(complete, key=lambda trial: (trial.metrics["set_size"], trial.number))[
        :KEPT_VIEWS
    ]


def view_name(trial: int) -> str:
    return f"trial {trial}"


def picked(trials: Sequence[Trial], number: int, objectives: Sequence[str]) -> Trial:
    if 0 <= number < len(trials) and trials[number].state == "COMPLETE":
        return trials[number]
    state = STATE_WORDS[trials[number].state] if 0 <= number < len(trials) else "never run"
    best = ", ".join(str(trial.number) for trial in front(trials, objectives)) or "none yet"
    raise InputError(
        f"--pick needs a complete trial, and trial {number} was {state}. Best: {best}."
    )


def fail_alike(trials: Sequence[Trial]) -> bool:
    """Whether all failed for one cause, apart from numbers such as steps, sizes and addresses."""
    causes = {re.sub(r"[\w.+-]*\d[\w.+-]*|\bnan\b|\binf\b", "", t.cause or "") for t in trials}
    return all(trial.state == "FAIL" for trial in trials) and len(causes) == 1


def costs(trial: Trial, objectives: Sequence[str]) -> list[float]:
    metrics = trial.metrics
    return [metrics[name] * (1 if DIRECTIONS[name] == "minimize" else -1) for name in objectives]


def state_counts(trials: Sequence[Trial]) -> dict[str, int]:
    states = [trial.state for trial in trials]
    return {state: states.count(state) for state in STATE_WORDS if state in states}
