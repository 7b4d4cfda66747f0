"""The one training loop, for single runs, trials and comparisons."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from cpjdot.conformal.validation import validation_metrics
from cpjdot.data.samples import Part, Task
from cpjdot.durations import announced
from cpjdot.errors import DivergedError, InputError
from cpjdot.feeds.feed import FeatureFeed, Feed
from cpjdot.methods import method_class
from cpjdot.methods.base import Method
from cpjdot.models.classifier import Classifier, Model
from cpjdot.models.devices import choose_device
from cpjdot.models.inference import outputs
from cpjdot.models.precision import fine_tuning_type
from cpjdot.seeds import derive_seed
from cpjdot.settings import Settings
from cpjdot.training.checkpoint import Record, TrainingState, resumed_settings
from cpjdot.training.optimizer import Optimizer
from cpjdot.training.threads import fitting_threads

# Losses start near log(classes). One this large has exploded, even if it is still finite.
DIVERGED_LOSS = 1e6


@dataclass(frozen=True)
class Trained:
    """The model, in evaluation mode on the training device, and one record per report.

    A record has `step`, `train_seconds` so far, the mean of each `loss/…` term and `train/…`
    reading since the last report, and `validation/…` metrics.
    """

    model: Model
    history: list[Record]


def train(
    settings: Settings,
    task: Task,
    *,
    device: str | torch.device | None = None,
    checkpoint: Path | None = None,
    on_report: Callable[[Record], None] | None = None,
) -> Trained:
    """Train a network on a task by `settings.method`. Rows that calibrate or test are never read.

    Parameters
    ----------
    settings : Settings
        The method, the model and the schedule, as `load_settings` gives them.
    task : Task
        The source and the parts of the target, as `load_task` gives them.
    device : str or torch.device, optional
        Where to train. The default is a GPU, if one works.
    checkpoint : Path, optional
        A file that is rewritten at each report. If it exists, training goes on from it.
    on_report : callable, optional
        Called with each record of the history, just after the checkpoint is written.

    Returns
    -------
    Trained
        Its `model` maps inputs [rows, ...] to logits [rows, classes], and its `history` has one
        record of losses and validation metrics for each report.

    Raises
    ------
    InputError
        If the method is not trained in steps, a part that it needs is empty, or the checkpoint
        was written with other settings.
    DivergedError
        If the loss or the predictions blow up.

    Examples
    --------
    >>> from cpjdot.config import load_settings
    >>> from cpjdot.data.load import load_task
    >>> changes = {"method.name": "st", "train.steps": 20, "train.reports": 2}
    >>> settings = load_settings("mnist-digits", changes)
    >>> [record["step"] for record in train(settings, load_task(settings)).history]
    [10, 20]
    """
    task = settings.protocol.for_representation(task)
    return train_method(None, settings, task, device, checkpoint, on_report)


def train_method(
    kind: type[Method] | None,
    settings: Settings,
    task: Task,
    device: str | torch.device | None,
    checkpoint: Path | None,
    on_report: Callable[[Record], None] | None,
) -> Trained:
    """Run the loop of `train` on the task as it is, for this `kind` or else the settings' own."""
    settings = resumed_settings(settings, checkpoint)
    device = torch.device(device or choose_device())
    with _seeded(derive_seed(settings.seed, "training"), device), fitting_threads(settings, task):
        method, optimizer = prepare(settings, task, device, kind)
        state = TrainingState(settings, method, optimizer, device)
        if checkpoint is not None and checkpoint.exists():
            state.restore(checkpoint)
        for record in _reports(method, state):
            state.history.append(record)
            if checkpoint is not None:
                state.save(checkpoint)
            if on_report is not None:
                on_report(record)
        return Trained(method.model().eval(), state.history)


def prepare(
    settings: Settings, task: Task, device: torch.device, kind: type[Method] | None = None
) -> tuple[Method, Optimizer]:
    """A fresh method on the device, and its optimiser."""
    if settings.protocol.uses_every_label:
        raise InputError(
            f"Method {settings.method.name} is not trained in steps. Use cpjdot.SetClassifier."
        )
    tunes_tail = task.has_images and settings.model.tuned_blocks
    feed = _tail_feed(task, settings, device) if tunes_tail else new_feed(task, settings, device)
    method = (kind or method_class(settings.method))(settings.method, settings, task, feed).to(
        device
    )
    for draw in method.draws().values():
        if not len(task.part(draw.part)):
            remedy = "Raise data.shots" if draw.part == "labeled" else "Add some"
            raise InputError(
                f"Method {settings.method.name} trains on {draw.part} samples, and there are none. "
                f"{remedy}, or choose another method.name."
            )
    mixed = task.has_images and settings.train.mixed_precision
    half = fine_tuning_type(settings.model, device) if mixed else torch.float32
    for module in method.modules():
        if isinstance(module, Classifier) and half != torch.float32:
            module.mixed_precision, module.half_type = True, half
    return method.train(), Optimizer(method, settings.train, scale_loss=half == torch.float16)


def new_feed(task: Task, settings: Settings, device: torch.device) -> Feed:
    if task.has_images:
        from cpjdot.feeds.image_feed import ImageFeed

        return ImageFeed(task, settings, device)
    return FeatureFeed(task, settings, device)


def _tail_feed(task: Task, settings: Settings, device: torch.device) -> Feed:
    from cpjdot.feeds.tail_feed import TailFeed
    from cpjdot.models.activations import Activations

    activations = Activations(settings, task.levels, device)
    return TailFeed(
        task, settings, device, activations, drops_patches=activations.tail.drops_tokens
    )


def run_steps(method: Method, optimizer: Optimizer, steps: range) -> Iterator[dict[str, Tensor]]:
    """Perform each step, and yield its loss terms and readings without waiting for the device."""
    merged = method.merged_steps
    drawn = range(-(-steps.start // merged), -(-steps.stop // merged))
    with closing(method.feed.batches(method.draws(), drawn)) as stream:
        for step in steps:
            if step % merged:
                yield {}
                continue
            optimizer.schedule(method.schedule_step(step), merged)
            values = {}
            for update in method.updates(next(stream), step):
                first, *others = update.losses.values()
                optimizer.descend(sum(others, first))
                values.update({f"loss/{k}": term.detach() for k, term in update.losses.items()})
                values.update(
                    {f"train/{k}": value.detach() for k, value in update.readings.items()}
                )
            yield values


def report_steps(settings: Settings) -> list[int]:
    """The numbers of steps after which a run reports, evenly spread and ending with the last."""
    steps, reports = settings.train.steps, min(settings.train.reports, settings.train.steps)
    return [steps * report // reports for report in range(1, reports + 1)]


def predict_logits(model: Model, feed: Feed, part: Part) -> Tensor:
    """Logits of a part's rows, on the CPU."""
    logits = outputs(model, feed.scan(part)).cpu()
    if not logits.isfinite().all():
        raise _diverged(f"its predictions for the {part} samples are not finite")
    return logits


def _reports(method: Method, state: TrainingState) -> Iterator[Record]:
    steps = range(state.step, state.settings.train.steps)
    due = set(report_steps(state.settings))
    seconds = state.history[-1]["train_seconds"] if state.history else 0.0
    series: dict[str, list[Tensor]] = defaultdict(list)
    started = time.perf_counter()
    stream = announced(run_steps(method, state.optimizer, steps), len(steps), "Training")
    for done, values in enumerate(stream, steps.start + 1):
        for name, value in values.items():
            series[name].append(value)
        if done in due:
            means = _checked_means(series, done)
            seconds += time.perf_counter() - started
            yield {"step": done, "train_seconds": seconds, **means, **_validate(method)}
            series.clear()
            started = time.perf_counter()


def _checked_means(series: dict[str, list[Tensor]], step: int) -> Record:
    means = torch.stack([torch.stack(values).float().mean() for values in series.values()])
    record = dict(zip(series, means.tolist(), strict=True))
    for name, mean in record.items():
        if name.startswith("loss/") and not abs(mean) < DIVERGED_LOSS:
            raise _diverged(f"{name} averaged {mean:.3g} by step {step}")
    return record


def _validate(method: Method) -> Record:
    task = method.task
    if not len(task.validation):
        return {}
    logits = predict_logits(method.model(), method.feed.original, "validation")
    labels = torch.tensor(task.validation.labels)
    metrics = validation_metrics(
        logits,
        labels,
        method.settings.eval,
        task.conflicts,
        classes=task.classes,
        class_groups=task.class_groups,
    )
    return {f"validation/{name}": value for name, value in metrics.items()}


def _diverged(symptom: str) -> DivergedError:
    return DivergedError(
        f"Training diverged: {symptom}. Lower train.learning_rate or the method's weights. "
        "When fine-tuning on images, also try train.mixed_precision=false."
    )


@contextmanager
def _seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed torch for the block, and give the caller its own random state back afterwards."""
    with torch.random.fork_rng(devices=[device] if device.type == "cuda" else []):
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            with torch.cuda.device(device):
                torch.cuda.manual_seed(seed)
        yield
