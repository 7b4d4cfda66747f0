"""A job: one piece of work for a worker, and what the driver does with its outcome."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from cpjdot.errors import InputError
from cpjdot.settings import Settings

if TYPE_CHECKING:
    from cpjdot.data.samples import Task

Record = dict[str, float]
# Called like `train`: work(settings, task, *, device, checkpoint, on_report).
Work = Callable[..., Any]


class SweepError(RuntimeError):
    """The jobs cannot end in a result, although their inputs looked right."""


class Failure(NamedTuple):
    """`cause` is one line, such as `DivergedError: …`, and `details` has the traceback."""

    cause: str
    details: str = ""

    def as_error(self, context: str) -> Exception:
        kind = InputError if self.cause.startswith("InputError") else SweepError
        return kind(f"{context} {self.cause.removeprefix('InputError: ')}")


@dataclass(frozen=True, eq=False)
class Job:
    """A worker calls `work` on `settings` with `changes`. The callbacks run in the driver.

    `on_start` hears where each attempt runs. `on_report` gets each report but the last, counted
    from 1, and stops the job by returning False. Any other job ends in `on_result` or `on_failure`.
    """

    name: str
    work: Work
    settings: Settings
    task: "Task"
    on_result: Callable[[Any], None]
    on_failure: Callable[[Failure], None]
    changes: Mapping[str, Any] = field(default_factory=dict)
    checkpoint: Path | None = None
    on_start: Callable[[dict[str, Any]], None] | None = None
    on_report: Callable[[int, Record], bool] | None = None


# Asked whenever a worker is free. None means that nothing is due until a running job has ended.
Jobs = Iterator[Job | None]
