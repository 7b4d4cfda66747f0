"""A sweep's conclusion: choose a trial, and retrain it and its baseline on fresh seeds.

Only these final runs see held-out rows, and no choice depends on those.
"""

import logging
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from cpjdot.conformal.summary import METRICS
from cpjdot.files.storage import read_json, write_text
from cpjdot.predictor.folder import read_model, write_model
from cpjdot.settings import Settings
from cpjdot.settings.loading import dump_settings
from pipelines.report.extras import Extras
from pipelines.results.stored import read_runs
from pipelines.results.words import mean_and_std
from pipelines.runs.perform import evaluate_runs, perform_run, write_run
from pipelines.runs.result import RunResult
from tune.jobs import Failure, Job, Jobs
from tune.sweep.folder import moved_settings
from tune.sweep.gain import Gain, differences
from tune.sweep.launch import Sweep
from tune.sweep.outputs import Outcome
from tune.sweep.progress import brief
from tune.sweep.report import VALIDATION_ROWS
from tune.trials import Trial, picked, winner

logger = logging.getLogger(__name__)

Runs = dict[Path, Settings]

COMPARED = ("set_size", "coverage", "accuracy", "conflict_rate")
BASELINES = {"st": "the source's and the target's labels", "source": "the source alone"}
UNKNOWN_GAIN = "What tuning gained is unknown, since trial 0 could not be or was not retrained."


class Retraining:
    def __init__(self, sweep: Sweep, seeds: int) -> None:
        self._sweep = sweep
        self._seeds = seeds
        self._root = sweep.folder.path / "retrained"
        self._gain: Gain | None = None
        self._chosen: Trial

    def jobs(self, trials: Sequence[Trial]) -> Jobs:
        """Retrain the best trial beside trial 0, and keep trial 0 unless the other is better."""
        (best, is_picked), own = self._candidate(trials), trials[0]
        is_settled = is_picked or not self._sweep.folder.needs_clear_gain
        compared = best is not own and own.state == "COMPLETE" and not self._unmeasured(best)
        runs, optional = self._runs(best), self._runs(own) if compared else {}
        if is_settled or not compared or self._baseline_runs(best) == self._baseline_runs(own):
            runs |= self._baseline_runs(best)
        yield from self._retrain(runs, optional)
        rivals = sum(trial.state in ("COMPLETE", "PRUNED") for trial in trials[1:])
        if best is own:
            self._gain = Gain(0, rivals, {})
        elif compared and all(map(_is_finished, optional)):
            pair = [read_runs(list(self._runs(trial)), {}) for trial in (own, best)]
            figures = differences(pair[0], pair[1], self._sweep.space.objectives, rivals)
            self._gain = Gain(best.number, rivals, figures)
        is_noise = self._gain is not None and not self._gain.beyond_noise
        self._chosen = own if is_noise and not is_settled else best
        yield from self._retrain(self._baseline_runs(self._chosen), {})

    def finish(self, trials: Sequence[Trial]) -> Outcome:
        sweep, chosen, path = self._sweep, self._chosen, self._sweep.folder.path
        if sweep.pick is not None:  # only now, since a trial that cannot be retrained must not stay
            sweep.folder.keep_pick(sweep.pick)
        moved = moved_settings(sweep.settings.override(chosen.parameters))
        results = evaluate_runs(list(self._runs(chosen)), moved)
        baseline = evaluate_runs(list(self._baseline_runs(chosen)), moved).summary
        deployed, gain = results.runs[0], self._gain
        write_model(path / "model", *read_model(deployed.path / "model"))
        write_text(path / "best.yaml", dump_settings(deployed.settings))

        figures = {
            "baseline": {k: baseline[k] for k in ("method", *COMPARED, "runs") if k in baseline},
            "gain": gain and gain.summary(),
        }
        remarks = [_against(baseline, results.summary), UNKNOWN_GAIN]
        metrics = {f"baseline/{k}": baseline[k]["mean"] for k in COMPARED if k in baseline}
        if gain is not None:
            remarks[1] = gain.describe(deployed=chosen.number)
            for name, difference in gain.objectives.items():
                metrics |= {f"gain/{name}/{k}": v for k, v in difference._asdict().items()}
        width = max(map(len, chosen.parameters))
        lines = [f"Settings of trial {chosen.number}, which was retrained on fresh seeds:"]
        lines += [f"  {key:<{width}}  {brief(value)}" for key, value in chosen.parameters.items()]
        extras, files = Extras(figures, remarks), {"Settings": "best.yaml"}
        return Outcome(chosen, results, VALIDATION_ROWS, extras, lines, metrics, files)

    def _candidate(self, trials: Sequence[Trial]) -> tuple[Trial, bool]:
        """The trial of `--pick`, now or earlier, or else the best, and whether it was picked."""
        sweep = self._sweep
        if sweep.pick is not None:
            return picked(trials, sweep.pick, sweep.space.objectives), True
        best = winner(trials, sweep.space.objectives)
        if (earlier := sweep.folder.pick) is None:
            return best, False
        if earlier != best.number:
            logger.info(
                "Trial %d stays deployed, as picked earlier. For the best one, add --pick %d.",
                *(earlier, best.number),
            )
        return trials[earlier], True

    def _unmeasured(self, trial: Trial) -> bool:
        """Whether the trial is deployed already without a gain, as by the first release."""
        path = self._sweep.folder.path / "summary.json"
        summary = read_json(path) if path.exists() else {}
        return summary.get("winner", {}).get("trial") == trial.number and not summary.get("gain")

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

    def _retrain(self, needed: Runs, optional: Runs) -> Jobs:
        runs = {
            folder: its for folder, its in (needed | optional).items() if not _is_finished(folder)
        }
        ended: list[Path] = []

        def store(folder: Path, result: RunResult) -> None:
            write_run(folder, result, self._sweep.task_of(result.settings.flat()), report=False)
            ended.append(folder)
            logger.info("[%d/%d] %s, %s", len(ended), len(runs), folder.parent.name, folder.name)

        def fail(folder: Path, failure: Failure) -> None:
            failed = f"Retraining {folder.parent.name} with seed {runs[folder].seed} failed."
            if folder in needed:
                raise failure.as_error(
                    f"{failed} The trials are kept: run the command again, or add --pick TRIAL "
                    "to deploy another."
                )
            ended.append(folder)
            logger.warning("%s %s", failed, failure.cause)

        if runs:
            names = dict.fromkeys(folder.parent.name for folder in runs)
            told = (f"{n} (plain training, to compare)" if n in BASELINES else n for n in names)
            logger.info("Retraining on fresh seeds: %s.", ", ".join(told))
        for folder, settings in runs.items():
            name = f"{folder.parent.name}-{folder.name}"
            yield Job(
                name,
                perform_run,
                settings,
                self._sweep.task_of(settings.flat()),
                checkpoint=self._sweep.checkpoints / f"{name}.safetensors",
                on_result=partial(store, folder),
                on_failure=partial(fail, folder),
            )
        while len(ended) < len(runs):
            yield None


def _against(baseline: Mapping[str, Any], summary: Mapping[str, Any]) -> str:
    """Compare the sets with the baseline's, in a sentence."""
    ours, theirs = (each["set_size"]["mean"] for each in (summary, baseline))
    change = "no smaller"
    if theirs and ours != theirs:
        change = f"{abs(ours / theirs - 1):.1%} {'smaller' if ours < theirs else 'larger'}"
    figures = (
        f"{METRICS[k].lower()} {mean_and_std(k, baseline)}" for k in COMPARED if k in baseline
    )
    return (
        f"Sets are {change} than those of plain training on {BASELINES[baseline['method']]}, "
        f"which has {', '.join(figures)}."
    )


def _is_finished(folder: Path) -> bool:
    return (folder / "summary.json").exists()
