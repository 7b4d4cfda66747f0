"""One launch of a sweep: read the data, run the missing trials, and conclude."""

import logging
import math
import shutil
from collections.abc import Callable, Collection, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any, Protocol

from cpjdot.auto.tuning import GUIDING_ROWS, check_tunable, with_tuning_defaults
from cpjdot.conformal.calibration import level_name, rows_needed
from cpjdot.data.load import fingerprint
from cpjdot.data.samples import Task
from cpjdot.data.splitting.few_shot import PARTS
from cpjdot.errors import InputError
from cpjdot.models.backbones import check_backbone
from cpjdot.models.embedding import Embedder, Extracting
from cpjdot.settings import Settings
from cpjdot.settings.by_input import input_defaults
from cpjdot.settings.model import ModelSettings
from pipelines.cluster.connection import Cluster
from pipelines.cluster.embedding import RayExtractor
from pipelines.runs.before_and_after import before_and_after
from pipelines.runs.perform import check_evaluable
from pipelines.runs.prepare import CheckedData, check_data
from pipelines.tracking import Tracker
from pipelines.tracking.datasets import log_datasets
from tune.jobs import Job, Jobs, Work
from tune.scheduler import run_jobs
from tune.space import BACKBONE, Choices, Point, Space
from tune.strategy import Strategy
from tune.study import Study
from tune.sweep.folder import STUDY, SweepFolder
from tune.sweep.outputs import Outcome, end_sweep, write_trials
from tune.sweep.progress import Progress
from tune.sweep.trial_jobs import Keep, TrialJobs
from tune.trials import Trial, picked

logger = logging.getLogger(__name__)

SHARING_REMEDY = "Give --storage a folder that all nodes share, for the checkpoints."


class Conclusion(Protocol):
    """What a sweep makes of its trials."""

    def jobs(self, trials: Sequence[Trial]) -> Jobs:
        """Any further jobs. They run on the workers that ran the trials."""

    def finish(self, trials: Sequence[Trial]) -> Outcome:
        """Save the model to deploy in the sweep's folder, and say what came of the search."""


@dataclass(frozen=True)
class SearchKind:
    """A worker calls `work` for each point of `strategy`, on the `visible` part of a task."""

    work: Work
    visible: Callable[[Task], Task]
    strategy: Strategy
    conclusion: Conclusion
    keep: Keep | None = None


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
        given: Collection[str] = (),
    ) -> None:
        """Make every refusal that can precede the embedding, and then embed.

        `given` are the keys of the settings that came from flags.
        """
        data = check_data([settings])
        [self.task] = data.tasks
        _check_task(self.task, settings, space)
        models = _frozen_models(data, settings, space)
        split = fingerprint(self.task, content=False)
        if space.tunes_views:
            folder.check_source(_source_fingerprint(self.task))
        if folder.is_topped_up(split, settings, self.task):
            trials = Study(folder.path / STUDY, space, settings).trials()
            folder.top_up(split, len(trials))
        folder.check_split(split)
        defaults = input_defaults(settings.method, images=data.trains_on_images)
        self.settings = settings.override({"method": defaults})
        tunes_blocks = space.tunes_views and check_tunable(settings, self.task)
        self._trains_on_images = data.trains_on_images or tunes_blocks
        self.folder = folder
        self._path = folder.path
        self.space = space
        self._cluster = cluster
        self.checkpoints = folder.checkpoints(storage)
        self.pick = pick
        if pick is not None:
            picked(self.trials(), pick, space.objectives)
        unfinished = not (self._path / "summary.json").exists()
        if not folder.resumed or (unfinished and data.needs_embedding):
            # A cluster that cannot run the sweep must not leave a folder bound to these settings.
            self._ready_cluster  # noqa: B018
        self._tasks = {m.backbone: data.ready_tasks(self._extractor, m)[0] for m in models}
        self.task = self._tasks[settings.model.backbone]
        if space.tunes_views:
            self.settings = with_tuning_defaults(
                self.settings, self.task, folder.given_settings(given)
            )
        names = " ".join(task.embedded_by or "" for task in self._tasks.values()).strip()
        is_unbound = folder.manifest["data"] is None
        folder.check_data(content := fingerprint(replace(self.task, embedded_by=names or None)))
        if is_unbound:
            folder.save_manifest()
        fixed = {k: v for k, v in self.settings.flat().items() if k not in space.parameters}
        tags = {"job": "search", "space": space.name, "folder": self._path}
        self.run = tracker.run("sweep", name=self._path.name, params=fixed, tags=tags)
        log_datasets(self.run, settings.data, self.task, content)
        self.progress = Progress(tracker, self.run, space.objectives, self.settings.train.reports)
        for trial in self.trials():
            if trial.finished:
                self.progress.track(trial)

    def complete(self, total: int, kind: SearchKind, *, deadline: float = math.inf) -> str:
        """Bring the finished trials up to `total`, conclude, and return the text to print."""
        strategy, conclusion = kind.strategy, kind.conclusion
        search = TrialJobs(
            Study(self._path / STUDY, self.space, self.settings, strategy),
            self.progress,
            kind.work,
            self.settings,
            self.task_of,
            kind.visible,
            total,
            checkpoints=self.checkpoints,
            failures=self._path / "failures",
            deadline=deadline,
            keep=kind.keep,
        )

        def concluding() -> Jobs:
            yield from conclusion.jobs(self.trials())

        with closing(self._searching(search, strategy)) as searching:
            jobs = chain(searching, concluding())
            run_jobs(jobs, lambda: self._ready_cluster, until=search.out_of_time)
        if search.out_of_time():
            logger.info("The time budget is spent. The same command would go on from here.")
            run_jobs(concluding(), lambda: self._ready_cluster)
        trials = self.trials()
        write_trials(self._path / "trials.parquet", trials, self.space)
        outcome = conclusion.finish(trials)
        earlier = before_and_after(self._path, outcome.results.summary)
        outcome = replace(outcome, extras=outcome.extras + earlier)
        self.progress.mark_winner(outcome.winner)
        text = end_sweep(self._path, self.space, trials, outcome, self.run)
        if all(trial.finished for trial in trials):
            shutil.rmtree(self.checkpoints, ignore_errors=True)
        return text

    def task_of(self, point: Point) -> Task:
        """The task as the point's frozen backbone embeds it. The rows are the same for all."""
        return self._tasks.get(point.get(BACKBONE, ""), self.task)

    def trials(self) -> list[Trial]:
        """As stored on disk. Any that were running count as interrupted from then on."""
        return Study(self._path / STUDY, self.space, self.settings).trials()

    def _searching(
        self, search: TrialJobs, strategy: Strategy
    ) -> Generator[Job | None, None, None]:
        finished = search.total - search.missing
        if search.missing <= 0:
            if self.pick is None:
                logger.info("The search in %s already has %d trials.", self._path, finished)
            return
        workers, origin = self._ready_cluster.workers, _ranking_rows(self.task, self.settings)
        if self.space.tunes_views:
            origin = GUIDING_ROWS
        logger.info(
            "%s %d trials, %s, into %s. Figures are from %s.",
            f"Resuming after {finished} of" if finished else "Running",
            *(search.total, workers, self._path, origin),
        )
        if finished < strategy.random_trials and (
            warning := strategy.warning(search.total, workers.concurrent)
        ):
            logger.warning(warning)
        try:
            yield from search
        finally:
            # Read back from disk, since an interruption may have come in the middle of anything.
            trials = self.trials()
            for trial in trials:
                if trial.started:
                    self.progress.track(trial)
            write_trials(self._path / "trials.parquet", trials, self.space)

    def _extractor(self, embedder: Embedder) -> Extracting:
        return RayExtractor(self._ready_cluster, embedder)

    @cached_property
    def _ready_cluster(self) -> Cluster:
        """Connected and checked at first use, so that a finished sweep needs no cluster."""
        searched = self.space.parameters.get(BACKBONE)
        others = searched.values if isinstance(searched, Choices) else ()
        self._cluster.connect(
            [self.settings.model.backbone, *map(str, others)], images=self._trains_on_images
        )
        if self._trains_on_images:
            self._cluster.check_inputs(self.settings, self.task)
        self._cluster.check_storage(self.checkpoints, SHARING_REMEDY)
        return self._cluster


def _frozen_models(data: CheckedData, settings: Settings, space: Space) -> list[ModelSettings]:
    """The task's own `model` settings, and those with each other backbone, all checked."""
    own, *others = space.frozen_backbones(settings)
    if others and not data.needs_embedding:
        raise InputError(
            f"Search space {space.name} lists backbones, but the data holds features already. "
            f"Give the images, or take {BACKBONE} out of the space."
        )
    models = [settings.override({BACKBONE: name}).model for name in (own, *others)]
    for model in models[1:]:
        check_backbone(model)
    return models


def _source_fingerprint(task: Task) -> str:
    """Hash the source alone. Its images are known by their ids, which spares reading them."""
    parts: dict[str, Any] = dict.fromkeys(PARTS, task.source.take(slice(0)))
    return fingerprint(replace(task, **parts), content=not task.has_images)


def _ranking_rows(task: Task, settings: Settings) -> str:
    use = "validation" if settings.protocol.search_may_choose else "calibration"
    return f"{len(task.validation)} {use} rows"


def _check_task(task: Task, settings: Settings, space: Space) -> None:
    needs_conflicts = (
        "conflict_rate" in space.objectives or "eval.conflict_penalty" in space.parameters
    )
    if needs_conflicts and (task.conflicts is None or not task.conflicts.any()):
        raise InputError(
            f"Search space {space.name} controls conflicting sets, but no classes of this task "
            "conflict. Set data.class_groups or data.conflicts, or search another --space."
        )
    needed = rows_needed(settings.eval.alpha, settings.eval.confidence)
    if len(task.validation) < needed:
        level = level_name(settings.eval.alpha, settings.eval.confidence)
        levers = "data.validation_fraction or " * settings.protocol.search_may_choose + "eval.alpha"
        raise InputError(
            f"The target has {_ranking_rows(task, settings)}, and ranking trials at {level} takes "
            f"at least {needed}: with fewer, every set is full. Raise {levers}, or label more "
            "samples."
        )
    check_evaluable(settings, task)
