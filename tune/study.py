"""The Optuna study: the one record of a sweep, which proposes points and prunes trials.

Every decision depends only on what is stored. A sweep that runs one trial at a time therefore
takes the same course however often it is interrupted.
"""

import math
from pathlib import Path
from typing import Any, cast

import optuna
from optuna.importance import PedAnovaImportanceEvaluator, get_param_importances
from optuna.pruners import MedianPruner, NopPruner
from optuna.samplers import RandomSampler, TPESampler
from optuna.trial import FrozenTrial, TrialState

from cpjdot.seeds import derive_seed
from cpjdot.settings import Settings
from tune.space import Point, Range, Space
from tune.study_file import open_storage
from tune.trials import State, Trial

STUDY_NAME = "sweep"
RANDOM_TRIALS = 8
TRIALS_BEFORE_PRUNING = 4
GUIDED_DRAWS, ALL_DRAWS = 10, 500


class Study:
    """Opening a study puts the trials that were running back in the queue, under their numbers."""

    def __init__(self, path: Path, space: Space, settings: Settings, *, prune: bool = True) -> None:
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        self.space = space
        self.settings = settings
        self._start = space.starting_point(settings)
        self._running: dict[int, optuna.Trial] = {}
        self._storage = open_storage(path)
        pruner = MedianPruner(TRIALS_BEFORE_PRUNING, math.ceil(settings.train.reports / 3))
        if not self._storage.get_all_studies():
            optuna.create_study(
                storage=self._storage, study_name=STUDY_NAME, directions=space.directions
            )
        self._study = optuna.load_study(
            storage=self._storage, study_name=STUDY_NAME, pruner=pruner if prune else NopPruner()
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
        waiting = self._stored(TrialState.WAITING)
        number = waiting[0].number if waiting else len(self._stored())
        seed = derive_seed(self.settings.seed, "sampler", number) % 2**32
        self._study.sampler = TPESampler(seed=seed, n_startup_trials=RANDOM_TRIALS)
        if not waiting and _is_finite(self.space):
            if (point := self._untried_point(seed)) is None:
                return None
            self._study.enqueue_trial(point)
        distributions = self.space.distributions(self._start if number == 0 else None)
        self._running[number] = self._study.ask(distributions)
        return self.trial(number)

    def place(self, number: int, worker: dict[str, Any]) -> None:
        self._running[number].set_user_attr("worker", worker)

    def report(self, number: int, index: int, record: dict[str, float], *, last: bool) -> None:
        """Store a trial's report, counted from 1, and complete or prune the trial if it is time.

        A trial that goes on from a checkpoint repeats its earlier reports, which is harmless.
        """
        trial = self._running[number]
        trial.set_user_attr(f"report/{index}", record)
        values = [record[f"validation/{name}"] for name in self.space.objectives]
        if not all(map(math.isfinite, values)):
            self.fail(number, f"DivergedError: the objectives were {values}.")
            return
        prunable = len(values) == 1  # a trial that is weak in one objective may lead in another
        if prunable and index not in self._storage.get_trial(self._id(number)).intermediate_values:
            trial.report(values[0], index)
        if last:
            self._study.tell(self._running.pop(number), values)
        elif prunable and trial.should_prune():
            self._study.tell(self._running.pop(number), state=TrialState.PRUNED)

    def fail(self, number: int, cause: str) -> None:
        self._running[number].set_user_attr("cause", cause)
        self._study.tell(self._running.pop(number), state=TrialState.FAIL)

    def importances(self, objective: str) -> dict[str, float]:
        """Each parameter's share in what sets good trials apart (PED-ANOVA), if enough are done."""
        position = self.space.objectives.index(objective)
        sign = 1 if self.space.directions[position] == "minimize" else -1
        scratch = optuna.create_study()
        for trial in self._stored(TrialState.COMPLETE, TrialState.PRUNED):
            if trial.values and trial.params.keys() == self.space.parameters.keys():
                scratch.add_trial(
                    optuna.trial.create_trial(
                        params=trial.params,
                        distributions=trial.distributions,
                        value=sign * trial.values[position],
                    )
                )
        if len(scratch.trials) < RANDOM_TRIALS or len({t.value for t in scratch.trials}) == 1:
            return {}
        # Optuna's default, the best tenth, is one or two trials of a usual sweep: mostly noise.
        evaluator = PedAnovaImportanceEvaluator(target_quantile=0.25)
        return get_param_importances(scratch, evaluator=evaluator)

    def _untried_point(self, seed: int) -> Point | None:
        """Among finitely many points the sampler repeats itself, so draw in a copy of the study."""
        tried = [trial.parameters for trial in self.trials()]
        scratch = optuna.create_study(directions=self.space.directions, sampler=self._study.sampler)
        scratch.add_trials(self._stored(TrialState.COMPLETE, TrialState.PRUNED))
        for draw in range(ALL_DRAWS):
            if draw == GUIDED_DRAWS:
                scratch.sampler = RandomSampler(seed)
            if (point := scratch.ask(self.space.distributions()).params) not in tried:
                return point
        return None

    def _describe(self, trial: FrozenTrial) -> Trial:
        notes = trial.user_attrs
        reports = [record for name, record in notes.items() if name.startswith("report/")]
        return Trial(
            trial.number,
            cast(State, trial.state.name),
            self._start | trial.params,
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


def _is_finite(space: Space) -> bool:
    domains = space.parameters.values()
    return not any(isinstance(d, Range) and isinstance(d.low, float) for d in domains)
