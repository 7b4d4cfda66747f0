"""The Optuna study: the one record of a sweep.

Every decision depends only on what is stored. A sweep that runs one trial at a time therefore
takes the same course however often it is interrupted.
"""

import math
from pathlib import Path
from typing import Any, cast

import optuna
from optuna.samplers import RandomSampler
from optuna.trial import FrozenTrial, TrialState

from cpjdot.settings import Settings
from tune.jobs import Record
from tune.space import Space
from tune.strategy import Strategy
from tune.study_file import open_storage
from tune.trials import State, Trial

STUDY_NAME = "sweep"


class Study:
    """Opening a study puts the trials that were running back in the queue, under their numbers."""

    def __init__(
        self, path: Path, space: Space, settings: Settings, strategy: Strategy | None = None
    ) -> None:
        self._space = space
        self._reports = settings.train.reports
        self._strategy = strategy or Strategy(settings.seed)
        self._opening = space.opening_points(settings)
        self._start = self._opening[0]
        self._running: dict[int, optuna.Trial] = {}
        self._storage = open_storage(path)
        if not self._storage.get_all_studies():
            optuna.create_study(
                storage=self._storage, study_name=STUDY_NAME, directions=space.directions
            )
        # Every point is enqueued, so this sampler has nothing to draw.
        self._study = optuna.load_study(
            storage=self._storage, study_name=STUDY_NAME, sampler=RandomSampler(0)
        )
        for trial in self._stored(TrialState.RUNNING):
            self._storage.set_trial_state_values(self._id(trial.number), TrialState.WAITING)
        if not self._stored():
            self._study.enqueue_trial(self._start)

    def trials(self) -> list[Trial]:
        return [self._describe(trial) for trial in self._stored()]

    def trial(self, number: int) -> Trial:
        return self._describe(self._storage.get_trial(self._id(number)))

    def start(self) -> Trial | None:
        """The next waiting trial, else a new one, or None if every point has been tried."""
        if not self._stored(TrialState.WAITING):
            trials = self.trials()
            opening = self._opening[len(trials) :]
            point = opening[0] if opening else self._strategy.propose(self._space, trials)
            if point is None:
                return None
            self._study.enqueue_trial(point)
        number = self._stored(TrialState.WAITING)[0].number
        given = self._opening[number] if number < len(self._opening) else None
        self._running[number] = self._study.ask(self._space.distributions(given))
        return self.trial(number)

    def place(self, number: int, worker: dict[str, Any]) -> None:
        self._running[number].set_user_attr("worker", worker)

    def report(self, number: int, index: int, record: Record, *, last: bool) -> None:
        """Store a trial's report, counted from 1, and complete or prune the trial if it is time.

        A trial that goes on from a checkpoint repeats its earlier reports, which is harmless.
        """
        trial = self._running[number]
        trial.set_user_attr(f"report/{index}", record)
        values = [record[f"validation/{name}"] for name in self._space.objectives]
        if not all(map(math.isfinite, values)):
            self.fail(number, f"DivergedError: the objectives were {values}.")
            return
        reported = self._storage.get_trial(self._id(number)).intermediate_values
        if len(values) == 1 and index not in reported:
            trial.report(values[0], index)
        if last:
            self._study.tell(self._running.pop(number), values)
        elif (
            not 0 < number < len(self._opening)  # each backbone is owed one whole trial
            and index == len(self.trial(number).history)
            and self._strategy.should_prune(self._space, self.trials(), number, self._reports)
        ):
            self._study.tell(self._running.pop(number), state=TrialState.PRUNED)

    def fail(self, number: int, cause: str) -> None:
        self._running[number].set_user_attr("cause", cause)
        self._study.tell(self._running.pop(number), state=TrialState.FAIL)

    def _describe(self, trial: FrozenTrial) -> Trial:
        notes = trial.user_attrs
        reports = [record for name, record in notes.items() if name.startswith("report/")]
        return Trial(
            trial.number,
            cast(State, trial.state.name),
            self._start | trial.system_attrs.get("fixed_params", {}) | trial.params,
            sorted(reports, key=lambda record: record["step"]),
            notes.get("cause") if trial.state == TrialState.FAIL else None,
            notes.get("worker", {}),
            trial.datetime_start,
            trial.datetime_complete,
        )

    def _stored(self, *states: TrialState) -> list[FrozenTrial]:
        return self._study.get_trials(deepcopy=False, states=states or None)

    def _id(self, number: int) -> int:
        study_id = self._storage.get_study_id_from_name(STUDY_NAME)
        return self._storage.get_trial_id_from_study_id_trial_number(study_id, number)
