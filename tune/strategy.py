"""Which point a search tries next, and which trials it stops early. Only trials so far count."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import optuna
from optuna.pruners import MedianPruner
from optuna.samplers import RandomSampler, TPESampler
from optuna.trial import FrozenTrial, TrialState

from cpjdot.seeds import derive_seed
from tune.space import Point, Space
from tune.trials import Trial

optuna.logging.set_verbosity(optuna.logging.ERROR)

RANDOM_TRIALS = 8
TRIALS_BEFORE_PRUNING = 4
GUIDED_DRAWS, ALL_DRAWS = 10, 500


@dataclass(frozen=True)
class Strategy:
    """Random points up to `random_trials`, then Optuna's TPE. For another, override `draws`.

    Without a `seed`, a trial's number seeds its draw.
    """

    seed: int | None = None
    random_trials: int = RANDOM_TRIALS
    prune: bool = True

    def propose(self, space: Space, trials: Sequence[Trial]) -> Point | None:
        """A point that none of `trials` has, or None if a finite space has no more."""
        tried = [trial.parameters for trial in trials]
        return next((point for point in self.draws(space, trials) if point not in tried), None)

    def draws(self, space: Space, trials: Sequence[Trial]) -> Iterator[Point]:
        """Candidates for the next trial, of which the first untried one is taken."""
        number = len(trials)
        seed = number if self.seed is None else derive_seed(self.seed, "sampler", number) % 2**32
        if sum(trial.finished for trial in trials) < self.random_trials <= number:
            trials = _as_if_complete(trials)
        study = optuna_study(space, trials)
        study.sampler = TPESampler(seed=seed, n_startup_trials=self.random_trials)
        for draw in range(ALL_DRAWS):
            if draw == GUIDED_DRAWS:  # among finitely many points, TPE repeats itself
                study.sampler = RandomSampler(seed)
            yield study.ask(space.distributions()).params

    def warning(self, total: int, concurrent: int) -> str | None:
        """What to say if so many trials run at once that few can learn from others."""
        if (blind := min(total, concurrent)) <= max(self.random_trials, total // 3):
            return None
        return (
            f"{blind} of the {total} trials start together, before any result, so their points "
            "are random. For a guided search, lower --max-concurrent or raise --trials."
        )

    def should_prune(self, space: Space, trials: Sequence[Trial], at: int, reports: int) -> bool:
        """Whether trial `at` is behind the median, from a third of its `reports` on.

        Trial 0 is what the others are measured against, so it runs to its end. With several
        objectives none is pruned, since a trial that is weak in one may lead in another.
        """
        if not self.prune or at == 0 or len(space.objectives) > 1:
            return False
        rivals = [trial for trial in trials if trial.state == "COMPLETE"]
        if len(rivals) < TRIALS_BEFORE_PRUNING:
            so_far = len(trials[at].history)
            level = [t for t in trials if t.number != at and len(t.history) >= so_far]
            rivals = [trial for trial in _as_if_complete(level) if trial.state == "COMPLETE"]
        pruner = MedianPruner(TRIALS_BEFORE_PRUNING, first_pruning(reports))
        curves = replace(space, parameters={})
        return pruner.prune(optuna_study(curves, rivals), _optuna_trial(curves, trials[at]))


def first_pruning(reports: int) -> int:
    """The first report at which a trial may be pruned."""
    return math.ceil(reports / 3)


def _as_if_complete(trials: Sequence[Trial]) -> list[Trial]:
    """Where many trials run at once, their reports so far stand in for the missing results."""
    return [replace(t, state="COMPLETE") if t.history and not t.finished else t for t in trials]


def optuna_study(space: Space, trials: Sequence[Trial]) -> optuna.Study:
    study = optuna.create_study(directions=space.directions)
    study.add_trials(_optuna_trial(space, trial) for trial in trials)
    return study


def _optuna_trial(space: Space, trial: Trial) -> FrozenTrial:
    state, values, curve = TrialState.RUNNING, None, {}
    if trial.state == "FAIL":
        # Samplers ignore failed trials, and would return to where they diverged.
        state = TrialState.COMPLETE
        values = [math.inf if way == "minimize" else -math.inf for way in space.directions]
    else:
        first = f"validation/{space.objectives[0]}"
        curve = {index: record[first] for index, record in enumerate(trial.history, 1)}
        if trial.finished:
            state = TrialState[trial.state]
            values = [trial.metrics[name] for name in space.objectives]
    distributions = space.distributions(trial.parameters)
    return optuna.trial.create_trial(
        state=state,
        values=values,
        params={key: trial.parameters[key] for key in distributions},
        distributions=distributions,
        intermediate_values=curve,
    )
