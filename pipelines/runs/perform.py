"""One run: fit it, store it, evaluate it. Single runs, searches and comparisons all come here."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from cpjdot.conformal.evaluation import check_splittable, needs_other_rows
from cpjdot.conformal.scores import check_conflicts
from cpjdot.conformal.strata import strata_of
from cpjdot.data.samples import Task
from cpjdot.errors import InputError
from cpjdot.settings import Settings
from cpjdot.training.checkpoint import Record
from pipelines.report.outputs import write_results
from pipelines.results.stored import read_runs, store_run
from pipelines.results.summary import Results, evaluate_stored
from pipelines.runs.auto import run_auto, run_peer
from pipelines.runs.network import run_network
from pipelines.runs.result import RunResult

# Every other method trains a network.
RUNNERS: dict[str, Callable[..., RunResult]] = {"auto": run_auto, "peer": run_peer}


def check_evaluable(settings: Settings, task: Task) -> None:
    """Refuse before training what `write_run` would refuse after it."""
    check_conflicts(settings.eval, task.conflicts)
    strata_of(settings.eval, task.classes, task.class_groups)
    if settings.protocol.uses_every_label:
        if task.has_images and not settings.model.frozen:
            raise InputError(
                f"Method {settings.method.name} works on the features of a frozen backbone. Set "
                "model.frozen=true, or fine-tune with another method."
            )
        return
    if task.has_images and settings.model.frozen and settings.model.tuned_blocks:
        raise InputError(
            "model.tuned_blocks trains the backbone's last blocks, and model.frozen trains none of "
            "it. Drop one of the two."
        )
    check_splittable(task.heldout.groups, len(task.heldout))
    if (asker := needs_other_rows(settings.eval)) and not len(task.validation):
        raise InputError(
            f"{asker} needs validation rows, since the saved model is calibrated on all held-out "
            "rows. Raise data.validation_fraction, or leave that setting at its default."
        )


def perform_run(
    settings: Settings,
    task: Task,
    *,
    device: str | torch.device | None = None,
    checkpoint: Path | None = None,
    on_report: Callable[[Record], None] | None = None,
) -> RunResult:
    """Fit any method, and predict the rows that evaluate it. The arguments are those of `train`."""
    runner = RUNNERS.get(settings.method.name, run_network)
    return runner(settings, task, device=device, checkpoint=checkpoint, on_report=on_report)


def save_run(folder: Path, result: RunResult, task: Task, *, curve: bool = True) -> Results:
    """Store a run's predictions and its model, and evaluate it."""
    run = result.stored(folder, task)
    store_run(run)
    results = evaluate_stored([run], curve=curve)
    if result.model is not None:
        result.model.predictor(result, task, results.evaluations[0]).save(folder / "model")
    return results


def write_run(
    folder: Path, result: RunResult, task: Task, *, report: bool = True
) -> dict[str, Any]:
    """Write a run's whole folder, with summary.json last, and return that summary."""
    results = save_run(folder, result, task, curve=report)
    return write_results(folder, results, result.extras, report=report)


def evaluate_runs(folders: Sequence[Path], changes: Mapping[str, Any] | None = None) -> Results:
    """Evaluate seeds of one setting together. `changes` override their own settings."""
    return evaluate_stored(read_runs(folders, changes or {}))
