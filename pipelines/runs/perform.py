"""One run: train it, store it, evaluate it. Single runs, trials and comparisons all come here."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

import torch
from torch import Tensor

from cpjdot.conformal.calibration import class_strata
from cpjdot.conformal.evaluation import check_splittable, needs_other_rows
from cpjdot.conformal.scores import check_conflicts
from cpjdot.data.predictions import Predictions
from cpjdot.data.samples import Part, Samples, Task
from cpjdot.errors import InputError
from cpjdot.models.classifier import Architecture, Classifier
from cpjdot.predictor import Predictor
from cpjdot.predictor.split import new_split_sets
from cpjdot.settings import Settings
from cpjdot.settings.auto import EVERY_LABEL
from cpjdot.training.checkpoint import Record
from cpjdot.training.loop import new_feed, predict_logits, train
from pipelines.report.outputs import write_results
from pipelines.results.stored import StoredRun, read_runs, store_run
from pipelines.results.summary import Results, evaluate_stored


@dataclass(frozen=True)
class RunResult:
    """All that a run leaves, on the CPU, so that a worker can send it to the driver."""

    settings: Settings
    architecture: Architecture
    weights: dict[str, Tensor]
    history: list[Record]
    validation_logits: Tensor
    heldout_logits: Tensor


def check_evaluable(settings: Settings, task: Task) -> None:
    """Refuse before training what `write_run` would refuse after it."""
    check_conflicts(settings.eval, task.conflicts)
    class_strata(settings.eval.calibration, task.classes, task.class_groups)
    if settings.method.name in EVERY_LABEL:
        if task.has_images and not settings.model.frozen:
            raise InputError(
                f"Method {settings.method.name} works on the features of a frozen backbone. Set "
                "model.frozen=true, or fine-tune with another method."
            )
        return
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
    """Train, then predict the validation and held-out rows. The arguments are those of `train`."""
    trained = train(settings, task, device=device, checkpoint=checkpoint, on_report=on_report)
    model = trained.model
    # The deployed model runs in full precision, and calibration must see the same function.
    for module in model.modules():
        if isinstance(module, Classifier):
            module.mixed_precision = False
    feed = new_feed(task, settings, model.offset.device)

    def logits(part: Part) -> Tensor:
        if not len(task.part(part)):
            return torch.empty(0, len(task.classes))
        return predict_logits(model, feed, part)

    weights = {name: tensor.to("cpu", copy=True) for name, tensor in model.state_dict().items()}
    return RunResult(
        settings,
        model.architecture,
        weights,
        trained.history,
        validation_logits=logits("validation"),
        heldout_logits=logits("heldout"),
    )


def stored_run(folder: Path, result: RunResult, task: Task) -> StoredRun:
    """The part of a run that evaluation needs. Nothing is written yet."""
    images = {}
    if result.settings.eval.pictures and task.heldout.paths is not None:
        images = dict(zip(task.heldout.ids, map(str, task.heldout.paths), strict=True))
    return StoredRun(
        path=folder,
        settings=result.settings,
        heldout=_predictions(task, task.heldout, result.heldout_logits),
        class_groups=task.class_groups,
        conflicts=task.conflicts,
        notices=task.notices,
        validation=_predictions(task, task.validation, result.validation_logits),
        history=result.history,
        part_rows={part: len(task.part(part)) for part in get_args(Part)},
        transductive=task.transductive,
        images=images,
    )


def write_run(
    folder: Path, result: RunResult, task: Task, *, report: bool = True
) -> dict[str, Any]:
    """Evaluate a run, write its folder and return its summary. summary.json is written last."""
    run = stored_run(folder, result, task)
    store_run(run)
    results = evaluate_stored([run], curve=report)
    sets = new_split_sets(
        result.architecture,
        result.weights,
        result.settings,
        task,
        temperature=results.evaluations[0].temperature,
        heldout_logits=result.heldout_logits,
        shares=results.evaluations[0].shares,
    )
    Predictor(sets).save(folder / "model")
    write_results(folder, results, report=report)
    return results.summary


def evaluate_runs(folders: Sequence[Path], changes: Mapping[str, Any] | None = None) -> Results:
    """Evaluate seeds of one setting together. `changes` override their own settings."""
    return evaluate_stored(read_runs(folders, changes or {}))


def _predictions(task: Task, samples: Samples, logits: Tensor) -> Predictions:
    return Predictions(
        task.classes, logits.numpy(), samples.labels, ids=samples.ids, groups=samples.groups
    )
