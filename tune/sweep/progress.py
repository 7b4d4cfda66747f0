"""Trials as the user follows them: one line each on the terminal, and one MLflow run each."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

from pipelines.tracking import Run, Tracker
from pipelines.tracking.run import Status
from tune.trials import STATE_WORDS, Trial, front

logger = logging.getLogger(__name__)

STATUSES: dict[str, Status] = {
    "COMPLETE": "FINISHED",
    "PRUNED": "FINISHED",
    "FAIL": "FAILED",
    "WAITING": "KILLED",
}


class Progress:
    def __init__(self, tracker: Tracker, parent: Run, objectives: Sequence[str]) -> None:
        self._tracker = tracker
        self._parent = parent
        self._objectives = objectives
        self._finished: dict[int, Trial] = {}
        self._told_of_device = False

    def track(self, trial: Trial) -> None:
        """Make the trial's MLflow run agree with the study. Only what is new is logged."""
        run = self._run(trial)
        # MLflow's parallel-coordinates plot opens with the metric that was logged first.
        objectives = [f"validation/{name}" for name in self._objectives]
        for record in trial.history:
            curves = {name: record[name] for name in (*objectives, *record) if name != "step"}
            run.log_metrics(curves, step=int(record["step"]))
        run.set_tags({"state": trial.state} | ({"cause": trial.cause} if trial.cause else {}))
        if trial.state in STATUSES:
            run.finish(STATUSES[trial.state])
        if trial.finished:
            self._finished[trial.number] = trial

    def announce(self, trial: Trial, total: int) -> None:
        if (
            trial.worker.get("gpus")
            and trial.worker["device"] == "cpu"
            and not self._told_of_device
        ):
            logger.warning("Ray assigns GPUs that this PyTorch cannot use, so trials run on CPUs.")
            self._told_of_device = True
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

    def mark_winner(self, winner: Trial) -> None:
        for trial in self._finished.values():
            self._run(trial).set_tags({"winner": str(trial.number == winner.number).lower()})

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
