"""Train a view with CP-JDOT, as one trial of a search does, and compute its features."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cpjdot.auto.views import Features
from cpjdot.data.samples import Samples, Task
from cpjdot.feeds.feed import SCAN_ROWS
from cpjdot.files.tensors import read_tensors, write_tensors
from cpjdot.models.inference import outputs
from cpjdot.models.table_network import TableNetwork
from cpjdot.models.weights import fill
from cpjdot.seeds import derive_seed
from cpjdot.settings import Settings
from cpjdot.settings.auto import AutoSettings

Record = dict[str, float]

DEPTH = 4
TUNING_DEFAULTS = {
    "model.tuned_blocks": DEPTH,
    "train.optimizer": "adamw",
    "train.learning_rate": 0.001,
    "train.weight_decay": 0.01,
    "train.reports": 3,
}
ON_IMAGES = {"train.steps": 300, "train.batch_size": 16, "train.backbone_rate_factor": 0.05}
ON_TABLES = {"train.backbone_rate_factor": 1.0}
# The source rows that are held out to guide the search.
GUIDING_SHARE, MOST_GUIDING_ROWS = 0.15, 500
GUIDING_ROWS = "source rows that the trials do not train on"
# Every part of a task that needs a view's features.
PARTS = ("source", "labeled", "unlabeled", "validation", "heldout", "related")


@dataclass(frozen=True)
class TunedView:
    """The weights that a trial trained.

    `on_images`, they are a backbone's last `depth` blocks, and otherwise a `TableNetwork`'s. A view
    that `saw_pool` trained on the first of the two `halves` of the unlabelled target.
    """

    depth: int
    on_images: bool
    saw_pool: bool
    tensors: Mapping[str, Tensor]

    @property
    def description(self) -> dict[str, Any]:
        return {"depth": self.depth, "on_images": self.on_images, "saw_pool": self.saw_pool}

    def save(self, path: Path) -> None:
        write_tensors(path, self.tensors, self.description)

    @classmethod
    def load(cls, path: Path) -> Self:
        tensors, description = read_tensors(path)
        return cls(**description, tensors=tensors)

    def table_features(self, rows: Features, device: str | torch.device) -> Features:
        """Run in float64, so that a row's features do not depend on its batch."""
        with torch.random.fork_rng(devices=[]):  # new layers draw weights, which are then replaced
            network = TableNetwork(rows.shape[1], self.depth)
        fill(network, self.tensors)
        chunks = (
            torch.tensor(rows[start : start + SCAN_ROWS], dtype=torch.float64, device=device)
            for start in range(0, max(len(rows), 1), SCAN_ROWS)
        )
        return outputs(network.to(device, torch.float64), chunks).float().cpu().numpy()


def tunes_backbone(task: Task) -> bool:
    """Tell whether trials tune a backbone's blocks. Without any, they take its features."""
    return task.source.paths is not None and task.source.layers is not None


def check_tunable(settings: Settings, task: Task) -> bool:
    """Foretell `tunes_backbone` before the images are embedded. Refuse blocks that cannot be."""
    if task.source.paths is None or not settings.model.layers:
        return False
    from cpjdot.models.backbones import described, frozen_backbone
    from cpjdot.models.blocks import find_blocks
    from cpjdot.models.tail import Tail

    model = described(settings.model, task.levels)[0]
    backbone = frozen_backbone(model)[0]
    if blocks := find_blocks(backbone, model.image_size):
        Tail(backbone, model.tuned_blocks or DEPTH, model.image_size)
    return bool(blocks)


def with_tuning_defaults(settings: Settings, task: Task, given: Collection[str] = ()) -> Settings:
    """Replace the defaults that suit a whole network, but none whose key the user has `given`."""
    own, plain = settings.flat(), Settings().flat()
    defaults = TUNING_DEFAULTS | (ON_IMAGES if tunes_backbone(task) else ON_TABLES)
    return settings.override(
        {k: value for k, value in defaults.items() if own[k] == plain[k] and k not in given}
    )


def tune_view(
    settings: Settings,
    task: Task,
    *,
    device: str | torch.device | None = None,
    checkpoint: Path | None = None,
    on_report: Callable[[Record], None] | None = None,
) -> tuple[list[Record], TunedView]:
    """Train one view, and return its reports with it. The keywords are those of `train`.

    The `settings` are taken as they are, so apply `with_tuning_defaults` before a trial's changes.
    """
    from cpjdot.methods.view_tuning import ViewTuning
    from cpjdot.training.loop import train_method

    options = settings.method
    assert isinstance(options, AutoSettings)
    own_task = _tuning_task(settings, task, transport=options.transport)
    weights = options.model_dump(include={"lambda_a", "lambda_cls", "lambda_c", "alpha"})
    method = {"name": "cpjdot", "score": "log", "sigmoid_temperature": 0.5, "kernel_scale": 0.1}
    # Few rows guide the search, so they are calibrated as one.
    plain: dict[str, Any] = {"calibration": "marginal", "protect": [], "confidence": None}
    # Views that saw other batches average better. Those that differ only in their loss stay paired.
    seed = derive_seed(
        settings.seed, repr(settings.train.learning_rate), settings.model.tuned_blocks
    )
    own = settings.override({"seed": seed, "method": method | weights, "eval": plain})
    trained = train_method(ViewTuning, own, own_task, device, checkpoint, on_report)
    backbone: Any = trained.model.members[0].backbone
    state = backbone.tuned_state() if own_task.has_images else backbone.state_dict()
    tensors = {name: tensor.to("cpu", copy=True) for name, tensor in state.items()}
    saw_pool = len(own_task.unlabeled) > 0
    return trained.history, TunedView(
        own.model.tuned_blocks, own_task.has_images, saw_pool, tensors
    )


def view_features(
    view: TunedView, settings: Settings, task: Task, *, device: str | torch.device, **_: Any
) -> dict[str, Features]:
    """Apply a finished view to each part of a task. No label is read."""
    parts = {name: getattr(task, name) for name in PARTS if getattr(task, name) is not None}
    if not view.on_images:
        return {name: view.table_features(own.features, device) for name, own in parts.items()}
    from cpjdot.models.activations import tuned_features

    images = [path for own in parts.values() for path in own.paths]
    settings = settings.override({"model.tuned_blocks": view.depth})
    features = tuned_features(images, view.tensors, settings, task.levels, torch.device(device))
    ends = np.cumsum([len(own) for own in parts.values()])
    return dict(zip(parts, np.split(features, ends[:-1]), strict=True))


def with_tuned(task: Task, features: Mapping[str, Mapping[str, Features]]) -> Task:
    """Give the task's samples what `view_features` returned for each named view."""
    parts: dict[str, Any] = {
        part: replace(own, tuned={name: found[part] for name, found in features.items()})
        for part in PARTS
        if (own := getattr(task, part)) is not None
    }
    return replace(task, **parts)


def halves(samples: Samples, seed: int) -> NDArray[np.int64]:
    """Put each sample in half 0 or 1, by the name of its group alone."""
    return (_group_lots(samples, seed, "halves") % 2).astype(np.int64)


def _tuning_task(settings: Settings, task: Task, *, transport: bool) -> Task:
    """Keep the source, with some of it as `validation`, and half of the unlabelled target."""
    task = settings.protocol.for_representation(task)
    order = np.argsort(_group_lots(task.source, settings.seed, "guiding"), kind="stable")
    count = min(max(2, int(GUIDING_SHARE * len(order))), MOST_GUIDING_ROWS, len(order) - 1)
    source, guiding = task.source.take(np.sort(order[count:])), task.source.take(order[:count])
    # The other half stays unseen, so that this view can serve its sets with the guarantee.
    pool = task.unlabeled.take((halves(task.unlabeled, settings.seed) == 0) & transport)
    nothing = pool.take(slice(0))
    parts = {"source": source, "unlabeled": pool, "validation": guiding, "labeled": nothing}
    if tunes_backbone(task):
        parts = {name: replace(own, features=None) for name, own in parts.items()}
    return replace(task, related=None, **parts)  # type: ignore[arg-type]


def _group_lots(samples: Samples, seed: int, purpose: str) -> NDArray[np.uint64]:
    names: Sequence[str] = list(samples.ids if samples.groups is None else samples.groups)
    return np.array([derive_seed(seed, purpose, str(name)) for name in names], dtype=np.uint64)
