"""One launch of a sweep: read the data, run the missing trials, retrain, and write the results."""

import logging
import math
import shutil
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

from cpjdot.conformal.calibration import rows_needed
from cpjdot.data.load import fingerprint
from cpjdot.data.samples import Task
from cpjdot.errors import InputError
from cpjdot.settings import Settings
from cpjdot.settings.by_input import input_defaults
from pipelines.cluster.connection import Cluster
from pipelines.runs.perform import check_evaluable, evaluate_runs
from pipelines.runs.prepare import check_data
from pipelines.tracking import Tracker
from tune.folder import STUDY, SweepFolder, moved_settings
from tune.outputs import Outcome, track_outcome, write_outcome, write_trials
from tune.progress import Progress
from tune.retrain import fresh_runs, retrain
from tune.schedule import Schedule
from tune.space import Choices, Space
from tune.study import Study
from tune.trials import Trial, picked, winner

logger = logging.getLogger(__name__)

SHARING_REMEDY = "Give --storage a folder that all nodes share, for the checkpoints."


class Sweep:
    def __init__(
        self,
        folder: SweepFolder,
        settings: Settings,
        space: Space,
        tracker: Tracker,
        cluster: Cluster,
        *,
        storage: Path | None = None,
        pick: int | None = None,
    ) -> None:
        """Make every refusal that can precede the embedding, and then embed."""
        data = check_data([settings])
        [self._task] = data.tasks
        _check_task(self._task, settings, space)
        folder.check_split(fingerprint(self._task, content=False))
        defaults = input_defaults(settings.method, images=data.trains_on_images)
        self._settings = settings.override({"method": defaults})
        self._folder = folder
        self._path = folder.path
        self._space = space
        self._cluster = cluster
        self._checkpoints = folder.checkpoints(storage)
        self._pick = pick
        if pick is not None:
            picked(self._open_study().trials(), pick, space.objectives)
        unfinished = not (self._path / "summary.json").exists()
        if not folder.resumed or (unfinished and data.needs_embedding):
            # A cluster that cannot run the sweep must not leave a folder bound to these settings.
            self._ready_cluster  # noqa: B018
        [self._task] = data.ready_tasks()
        folder.check_data(fingerprint(self._task))
        if not folder.resumed:
            folder.begin()
        fixed = {k: v for k, v in self._settings.flat().items() if k not in space.parameters}
        tags = {"job": "search", "space": space.name, "folder": self._path}
        self.run = tracker.run("sweep", name=self._path.name, params=fixed, tags=tags)
        self._progress = Progress(tracker, self.run, space.objectives)
        for trial in self._open_study().trials():
            if trial.finished:
                self._progress.track(trial)

    def search(self, total: int, *, prune: bool = True, deadline: float = math.inf) -> None:
        """Bring the number of finished trials up to `total`."""
        study = self._open_study(prune=prune)
        finished = sum(trial.finished for trial in study.trials())
        if finished >= total:
            logger.info("The sweep in %s already has %d trials.", self._path, finished)
            return
        cluster = self._ready_cluster
        logger.info(
            "%s %d trials, %d at a time on %s, into %s. Figures are from %d validation rows.",
            f"Resuming after {finished} of" if finished else "Running",
            total,
            cluster.workers.concurrent,
            "GPUs" if cluster.workers.gpus else "CPUs",
            self._path,
            len(self._task.validation),
        )
        try:
            Schedule(
                study,
                cluster,
                self._progress,
                total=total,
                checkpoints=self._checkpoints,
                failures=self._path / "failures",
                deadline=deadline,
            ).run(self._task)
        finally:
            # Read back from disk, since an interruption may have come in the middle of anything.
            trials = self._open_study().trials()
            for trial in trials:
                if trial.started:
                    self._progress.track(trial)
            write_trials(self._path / "trials.parquet", trials, self._space)

    def conclude(self, *, seeds: int) -> Outcome:
        """Choose a trial, and only then let retrained models meet the held-out rows."""
        study, objectives = self._open_study(), self._space.objectives
        trials = study.trials()
        chosen = self._choose(trials)
        ours, baseline = self._final_runs(chosen, seeds)
        missing = {
            folder: settings
            for folder, settings in (ours | baseline).items()
            if not (folder / "summary.json").exists()
        }
        if missing:
            logger.info("Retraining trial %d and its baseline on fresh seeds.", chosen.number)
            retrain(missing, self._task, self._ready_cluster, self._checkpoints)
        if self._pick is not None:  # only now, since a trial that cannot be retrained must not stay
            self._folder.keep_pick(self._pick)
        moved = moved_settings(self._settings.override(chosen.parameters))
        outcome = Outcome(
            self._space,
            trials,
            chosen,
            {objective: study.importances(objective) for objective in objectives},
            results=evaluate_runs(list(ours), moved),
            baseline=evaluate_runs(list(baseline), moved),
        )
        write_trials(self._path / "trials.parquet", trials, self._space)
        write_outcome(self._path, outcome)
        self._progress.crown(chosen)
        track_outcome(self.run, self._path, outcome)
        if all(trial.finished for trial in trials):
            shutil.rmtree(self._checkpoints, ignore_errors=True)
        return outcome

    def _choose(self, trials: Sequence[Trial]) -> Trial:
        """The trial of `--pick`, in this launch or else in an earlier one, or else the winner."""
        objectives = self._space.objectives
        if self._pick is not None:
            return picked(trials, self._pick, objectives)
        best = winner(trials, objectives)
        if (earlier := self._folder.pick) is None or earlier == best.number:
            return best
        logger.info(
            "Trial %d stays deployed, as picked earlier. For the default choice, add --pick %d.",
            *(earlier, best.number),
        )
        return trials[earlier]

    def _final_runs(
        self, trial: Trial, seeds: int
    ) -> tuple[dict[Path, Settings], dict[Path, Settings]]:
        """The trial's runs, and the baseline's, which shares every setting but the method."""
        root, settings = self._path / "retrained", self._settings.override(trial.parameters)
        ours = fresh_runs(root / f"trial-{trial.number}", settings, seeds)
        method = "st" if len(self._task.labeled) else "source"
        if settings.method.name == method:
            return ours, ours
        shares_searched = any(not key.startswith("method.") for key in trial.parameters)
        name = f"{method}-as-trial-{trial.number}" if shares_searched else method
        return ours, fresh_runs(root / name, settings.override({"method.name": method}), seeds)

    def _open_study(self, *, prune: bool = True) -> Study:
        return Study(self._path / STUDY, self._space, self._settings, prune=prune)

    @cached_property
    def _ready_cluster(self) -> Cluster:
        """Connected and checked at first use, so that a finished sweep needs no cluster."""
        searched = self._space.parameters.get("model.backbone")
        others = searched.values if isinstance(searched, Choices) else ()
        self._cluster.connect([self._settings.model.backbone, *map(str, others)])
        self._cluster.check_inputs(self._settings, self._task)
        self._cluster.check_storage(self._checkpoints, SHARING_REMEDY)
        return self._cluster


def _check_task(task: Task, settings: Settings, space: Space) -> None:
    needs_conflicts = (
        "conflict_rate" in space.objectives or "eval.conflict_penalty" in space.parameters
    )
    if needs_conflicts and (task.conflicts is None or not task.conflicts.any()):
        raise InputError(
            f"Search space {space.name} controls conflicting sets, but no classes of this task "
            "conflict. Set data.class_groups or data.conflicts, or search another --space."
        )
    needed = rows_needed(settings.eval.alpha)
    if len(task.validation) < needed:
        raise InputError(
            f"The target has {len(task.validation)} validation rows, and ranking trials at "
            f"eval.alpha = {settings.eval.alpha:g} takes at least {needed}: with fewer, every set "
            "is full. Raise data.validation_fraction or eval.alpha, or label more samples."
        )
    check_evaluable(settings, task)
