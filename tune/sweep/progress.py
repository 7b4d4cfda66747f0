"""Trials as the user follows them: one line each on the terminal, and one MLflow run each."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

from pipelines.tracking import Run, Tracker
from pipelines.tracking.run import Status
from tune.strategy import first_pruning
from tune.trials import STATE_WORDS, Trial, costs, front

logger = logging.getLogger(__name__)

MOST_LINKED = 20
STATUSES: dict[str, Status] = {
    "COMPLETE": "FINISHED",
    "PRUNED": "FINISHED",
    "FAIL": "FAILED",
    "WAITING": "KILLED",
}


class Progress:
    def __init__(
        self, tracker: Tracker, parent: Run, objectives: Sequence[str], reports: int
    ) -> None:
        self._tracker = tracker
        self._parent = parent
        self._objectives = objectives
        self._unpruned_reports = first_pruning(reports)
        self._finished: dict[int, Trial] = {}

    def track(self, trial: Trial) -> None:
        """Make the trial's MLflow run agree with the study. Only what is new is logged.

        MLflow compares runs by their last values, and colours its plot by the first metric logged
        of those that all have. So `validation/…` is kept for trials that run to their end, and
        `early/…` is of the last report that every trial reaches.
        """
        run, names = self._run(trial), (*self._objectives, *trial.metrics)

        def figures(record: Mapping[str, float], prefix: str) -> dict[str, float]:
            return {f"{prefix}/{name}": record[f"validation/{name}"] for name in names}

        for record in trial.history if trial.state == "COMPLETE" or trial.number == 0 else ():
            run.log_metrics(figures(record, "validation"), step=int(record["step"]))
        if early := trial.history[: self._unpruned_reports]:
            run.log_metrics(figures(early[-1], "early"))
        for record in trial.history:
            others = {k: v for k, v in record.items() if not k.startswith(("validation/", "step"))}
            run.log_metrics(figures(record, "curve") | others, step=int(record["step"]))
        run.set_tags({"state": trial.state} | ({"cause": trial.cause} if trial.cause else {}))
        if trial.state in STATUSES:
            run.finish(STATUSES[trial.state])
        if trial.finished:
            self._finished[trial.number] = trial

    def announce(self, trial: Trial, total: int) -> None:
        if trial.state == "FAIL":
            outcome = trial.cause
        else:
            outcome = describe_metrics(trial.metrics, self._objectives)
            leads = trial in front(list(self._finished.values()), self._objectives)
            outcome += " *" if leads else "  "
        width = len(str(total))
        logger.info(
            "[%*d/%d] trial %-*d %-8s  %s  %s",
            *(width, len(self._finished), total, width, trial.number),
            *(STATE_WORDS[trial.state], outcome, describe_point(trial.parameters)),
        )

    def log(self, trial: Trial, metrics: Mapping[str, float]) -> None:
        self._run(trial).log_metrics(metrics)

    def mark_winner(self, winner: Trial) -> None:
        for trial in self._finished.values():
            self._run(trial).set_tags({"winner": str(trial.number == winner.number).lower()})

    def comparison_link(self) -> str | None:
        """Trial 0, whose first metric the plot opens with, and the best other complete trials."""
        complete = [trial for trial in self._finished.values() if trial.state == "COMPLETE"]
        complete.sort(key=lambda trial: (trial.number > 0, costs(trial, self._objectives)))
        return self._tracker.comparison_link(f"trial-{t.number}" for t in complete[:MOST_LINKED])

    def _run(self, trial: Trial) -> Run:
        return self._tracker.run(
            f"trial-{trial.number}",
            name=f"trial {trial.number}",
            parent=self._parent,
            params=trial.parameters,
            tags={"trial": trial.number},
        )


def describe_metrics(metrics: Mapping[str, float], names: Sequence[str]) -> str:
    return "  ".join(f"{name.replace('_', ' ')} {metrics[name]:.3f}" for name in names)


def describe_point(point: Mapping[str, Any]) -> str:
    return " ".join(f"{key.removeprefix('method.')}={brief(value)}" for key, value in point.items())


def brief(value: Any) -> str:
    return f"{value:.3g}" if isinstance(value, float) else str(value)
