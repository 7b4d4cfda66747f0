"""Fresh networks for a task."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from cpjdot.data.samples import Task
from cpjdot.feeds.moments import moments
from cpjdot.models.classifier import Architecture, Classifier
from cpjdot.settings import Settings
from cpjdot.settings.model import ModelSettings

if TYPE_CHECKING:
    from cpjdot.models.tail import Tail

# The ratio of the largest spread to the lower quartile from which features count as mixed in unit.
MIXED_UNITS = 30


def new_classifier(settings: Settings, task: Task, **architecture: Any) -> Classifier:
    """An untrained classifier. `architecture` overrides fields of the default `Architecture`."""
    if task.has_images:
        from cpjdot.models.backbones import build_backbone

        backbone: nn.Module
        if settings.model.tuned_blocks:
            backbone = new_tail(settings.model, task.levels)
            width = backbone.width
        else:
            backbone, width = build_backbone(settings.model)
        activation = not settings.model.affine_bottleneck
        default = Architecture(width, len(task.classes), settings.model.hidden, activation)
        return Classifier(replace(default, **architecture), backbone)

    features = [np.asarray(part.features) for part in (task.source, task.labeled, task.unlabeled)]
    default = Architecture(features[0].shape[1], len(task.classes), settings.model.hidden)
    classifier = Classifier(replace(default, **architecture))
    if settings.model.standardize != "none":
        centre, scale = standardization(features, settings.model.standardize)
        classifier.centre.copy_(torch.from_numpy(centre))
        classifier.scale.copy_(torch.from_numpy(scale))
    return classifier


def new_tail(
    settings: ModelSettings, levels: tuple[float, float] | None, *, summarized: bool = False
) -> "Tail":
    """Build the backbone, of which only the last `model.tuned_blocks` will train."""
    from cpjdot.models.backbones import described, frozen_backbone
    from cpjdot.models.tail import Tail

    settings = described(settings, levels)[0]
    backbone = frozen_backbone(settings)[0]
    return Tail(backbone, settings.tuned_blocks, settings.image_size, summarized=summarized)


def standardization(features: NDArray | list[NDArray], kind: str) -> tuple[NDArray, NDArray]:
    """Centre and scale of a table, or of several together.

    `auto` scales each feature alone only if they seem to differ in unit. Pixels and embeddings
    share one unit, and scaling them alone would inflate the idle ones.
    """
    mean, variance = moments(features if isinstance(features, list) else [features])
    varying = variance[variance > 0]
    mixed_units = len(varying) and varying.max() > MIXED_UNITS**2 * np.quantile(varying, 0.25)
    if kind == "global" or (kind == "auto" and not mixed_units):
        variance = np.full_like(variance, variance.mean())
    return mean, np.sqrt(np.where(variance > 0, variance, 1))
