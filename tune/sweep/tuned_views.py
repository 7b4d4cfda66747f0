"""A search of `--config auto`, in which each trial tunes a view and the best few join the model.

No trial is given a row that calibrates, so neither proposals nor pruning nor the choice of the best
can spend the guarantee. The labels only weigh the views, inside full conformal prediction.
"""

import logging
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from cpjdot.auto.tuning import GUIDING_ROWS, TunedView, view_features, with_tuned
from cpjdot.auto.views import Features
from cpjdot.errors import InputError
from cpjdot.names import listing
from pipelines.runs.auto import run_auto
from pipelines.runs.backlog import FILE as SETS
from pipelines.runs.backlog import with_backlog
from pipelines.runs.perform import save_run
from tune.jobs import Failure, Job, Jobs, Record
from tune.space import TRANSPORT
from tune.sweep.launch import Sweep
from tune.sweep.outputs import Outcome
from tune.trials import KEPT_VIEWS, Trial, best_views, view_name, winner

logger = logging.getLogger(__name__)


class TunedViews:
    def __init__(self, sweep: Sweep) -> None:
        self._sweep = sweep
        self._folder = sweep.folder.path / "views"
        self._views: dict[str, TunedView] = {}
        self._features: dict[str, dict[str, Features]] = {}

    def keep(self, number: int, result: tuple[list[Record], TunedView]) -> list[Record]:
        """Store what a trial trained, before it counts as complete, and return its reports."""
        reports, view = result
        view.save(self._file(number))
        return reports

    def jobs(self, trials: Sequence[Trial]) -> Jobs:
        """Have the workers apply the best views to every sample."""
        sweep = self._sweep
        winner(trials, sweep.space.objectives)  # raises if no trial is complete
        best = self._best(trials)
        self._views = {view_name(t.number): TunedView.load(self._file(t.number)) for t in best}
        # More trials can only push the others further down. A top-up needs those without transport.
        kept = [*best, *best_views([trial for trial in trials if not self._saw_target(trial)])]
        for trial in trials:
            if trial.finished and trial not in kept:
                self._file(trial.number).unlink(missing_ok=True)
        logger.info("Computing the features of the best views: %s.", listing(self._views))
        for name, view in self._views.items():
            yield Job(
                name,
                partial(view_features, view),
                sweep.settings,
                sweep.task,
                on_result=partial(self._features.__setitem__, name),
                on_failure=partial(_fail, name),
            )
        while len(self._features) < len(self._views):
            yield None

    def finish(self, trials: Sequence[Trial]) -> Outcome:
        sweep, best = self._sweep, self._best(trials)
        task = with_tuned(sweep.task, {name: self._features[name] for name in self._views})
        path = sweep.folder.path
        result = with_backlog(path, run_auto(sweep.settings, task, tuned=self._views), task)
        figures = result.extras.figures
        by_name = {row["name"]: row for row in figures["views"]}
        for trial in best:
            row = by_name[view_name(trial.number)]
            sweep.progress.log(trial, {f"view/{k}": row[k] for k in ("weight", "set_size")})
        origin = (
            f"The model holds {listing(self._views)} as views, and the best is shown as chosen. "
            f"Here, validation figures are from {GUIDING_ROWS}."
        )
        metrics = {f"gain/{name}": value for name, value in figures["gain"].items()}
        results = save_run(path, result, task)
        files = {"Sets": SETS} if "backlog" in figures else {}
        return Outcome(best[0], results, origin, result.extras, metrics=metrics, local_files=files)

    def _best(self, trials: Sequence[Trial]) -> list[Trial]:
        """Leave out views that trained on samples which a top-up may since have labelled."""
        first = self._sweep.folder.trials_before_top_up
        best = best_views([t for t in trials if t.number >= first or not self._saw_target(t)])
        if not best:
            raise InputError(
                "Every trial so far trained on samples that may now have labels, so none can "
                f"keep the guarantee. Add new ones, with --trials {first + KEPT_VIEWS}."
            )
        return best

    def _saw_target(self, trial: Trial) -> bool:
        return trial.parameters.get(TRANSPORT, self._sweep.settings.flat()[TRANSPORT])

    def _file(self, number: int) -> Path:
        return self._folder / f"trial-{number}.safetensors"


def _fail(name: str, failure: Failure) -> None:
    raise failure.as_error(f"Computing the features of {name} failed. The trials are kept.")
