"""A sweep's conclusion: choose a trial, and retrain it and its baseline on fresh seeds.

Only these final runs see held-out rows.
"""

import logging
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

from cpjdot.settings import Settings
from pipelines.runs.perform import RunResult, evaluate_runs, perform_run, write_run
from tune.jobs import Failure, Job, Jobs
from tune.strategy import importances
from tune.sweep.folder import moved_settings
from tune.sweep.launch import Sweep
from tune.sweep.outputs import Outcome, describe_outcome, track_outcome, write_outcome
from tune.trials import Trial, picked, winner

logger = logging.getLogger(__name__)

Runs = dict[Path, Settings]


class Retraining:
    def __init__(self, sweep: Sweep, seeds: int) -> None:
        self._sweep = sweep
        self._seeds = seeds
        self._root = sweep.folder.path / "retrained"
        self.chosen: Trial

    def jobs(self, trials: Sequence[Trial]) -> Jobs:
        self.chosen = self._choose(trials)
        runs = self._runs(self.chosen) | self._baseline_runs(self.chosen)
        yield from self._retrain(runs, f"trial {self.chosen.number} and its baseline")

    def finish(self, trials: Sequence[Trial]) -> str:
        sweep, chosen, path = self._sweep, self.chosen, self._sweep.folder.path
        if sweep.pick is not None:  # only now, since a trial that cannot be retrained must not stay
            sweep.folder.keep_pick(sweep.pick)
        moved = moved_settings(sweep.settings.override(chosen.parameters))
        outcome = Outcome(
            sweep.space,
            trials,
            chosen,
            {name: importances(sweep.space, trials, name) for name in sweep.space.objectives},
            results=evaluate_runs(list(self._runs(chosen)), moved),
            baseline=evaluate_runs(list(self._baseline_runs(chosen)), moved),
        )
        write_outcome(path, outcome)
        sweep.progress.mark_winner(chosen)
        track_outcome(sweep.run, path, outcome)
        return describe_outcome(path, outcome)

    def _choose(self, trials: Sequence[Trial]) -> Trial:
        """The trial of `--pick`, in this launch or else in an earlier one, or else the winner."""
        sweep = self._sweep
        if sweep.pick is not None:
            return picked(trials, sweep.pick, sweep.space.objectives)
        best = winner(trials, sweep.space.objectives)
        if (earlier := sweep.folder.pick) is None or earlier == best.number:
            return best
        logger.info(
            "Trial %d stays deployed, as picked earlier. For the default choice, add --pick %d.",
            *(earlier, best.number),
        )
        return trials[earlier]

    def _runs(self, trial: Trial) -> Runs:
        return self._fresh(f"trial-{trial.number}", self._sweep.settings.override(trial.parameters))

    def _baseline_runs(self, trial: Trial) -> Runs:
        """The baseline shares every setting with the trial, but the method."""
        settings = self._sweep.settings.override(trial.parameters)
        method = "st" if len(self._sweep.task.labeled) else "source"
        if settings.method.name == method:
            return self._runs(trial)
        shares_searched = any(not key.startswith("method.") for key in trial.parameters)
        name = f"{method}-as-trial-{trial.number}" if shares_searched else method
        return self._fresh(name, settings.override({"method.name": method}))

    def _fresh(self, name: str, settings: Settings) -> Runs:
        """A folder and settings for each of the seeds that follow the trials' own."""
        seeds = range(settings.seed + 1, settings.seed + 1 + self._seeds)
        return {self._root / name / f"seed-{s}": settings.override({"seed": s}) for s in seeds}

    def _retrain(self, runs: Mapping[Path, Settings], what: str) -> Jobs:
        missing = [folder for folder in runs if not (folder / "summary.json").exists()]
        done: list[Path] = []

        def store(folder: Path, result: RunResult) -> None:
            write_run(folder, result, self._sweep.task, report=False)
            done.append(folder)
            logger.info("[%d/%d] %s, %s", len(done), len(missing), folder.parent.name, folder.name)

        if missing:
            logger.info("Retraining %s on fresh seeds.", what)
        for folder in missing:
            name = f"{folder.parent.name}-{folder.name}"
            yield Job(
                name,
                perform_run,
                runs[folder],
                self._sweep.task,
                checkpoint=self._sweep.checkpoints / f"{name}.safetensors",
                on_result=partial(store, folder),
                on_failure=partial(_give_up, runs[folder]),
            )
        while len(done) < len(missing):
            yield None


def _give_up(settings: Settings, failure: Failure) -> None:
    raise failure.as_error(
        f"Retraining {settings.method.name} with seed {settings.seed} failed. The trials are "
        "kept: run the command again, or add --pick TRIAL to deploy another."
    )
