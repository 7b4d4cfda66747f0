"""The backbone of a deployed model: stored whole, and the same function on every device.

It runs in true float32 on one image at a time, since kernels round by the size of the batch.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cpjdot.data.domain import Domain
from cpjdot.data.samples import Task
from cpjdot.errors import InputError
from cpjdot.feeds.image_loader import ImageLoader, ImageSource
from cpjdot.models.backbones import Backbone, HubConfig, described, frozen_backbone, stored_backbone
from cpjdot.models.inference import outputs
from cpjdot.seeds import derive_seed
from cpjdot.settings.model import ModelSettings

# The spread of the projection behind `FeatureUniform`. U is uniform to 1% wherever it exceeds 1.
PROJECTION_SPREAD = 1.5
FITTED_ROWS = 4096


@dataclass(frozen=True, eq=False)
class FrozenEncoder:
    """Images to features. The network is built at the first image, and never downloads anything.

    A `module:factory` backbone is imported only if `trust` repeats its name.
    """

    settings: ModelSettings
    config: HubConfig
    tensors: Mapping[str, Tensor]
    trust: str | None = None
    device: str | torch.device = "cpu"

    @classmethod
    def new(cls, settings: ModelSettings, task: Task, device: str | torch.device = "cpu") -> Self:
        """The backbone that embeds this task's images."""
        settings, config = described(settings, task.levels)
        tensors = frozen_backbone(settings)[0].state_dict()
        return cls(settings, config, tensors, settings.backbone, device)

    @classmethod
    def from_description(
        cls,
        description: Mapping[str, Any],
        tensors: Mapping[str, Tensor],
        trust: str | None = None,
        device: str | torch.device = "cpu",
    ) -> Self:
        settings = ModelSettings.model_validate(description["model"])
        return cls(settings, description["backbone_config"], tensors, trust, device)

    @property
    def description(self) -> dict[str, Any]:
        """Plain JSON values, to store beside `tensors`."""
        return {"model": self.settings.model_dump(mode="json"), "backbone_config": self.config}

    def views(self, samples: Domain) -> list[NDArray[np.float32]]:
        """Embed the images, unless the samples bring this backbone's features along."""
        if samples.features is not None:
            return [samples.features]
        return [self.features(np.asarray(samples.paths).tolist())]

    def check_trust(self) -> None:
        check_trust(self.settings, self.trust)

    def features(self, images: Sequence[ImageSource]) -> NDArray[np.float32]:
        """[images, width], for at least one image."""
        backbone = self.backbone
        return outputs(backbone, self.inputs(images), lambda x: backbone(x).float().cpu()).numpy()

    def inputs(self, images: Sequence[ImageSource]) -> Iterator[Tensor]:
        """Each image's plain view, as a batch of its own."""
        for chunk in ImageLoader(self.settings, torch.device(self.device)).scan(images):
            yield from chunk.split(1)

    @cached_property
    def backbone(self) -> Backbone:
        self.check_trust()
        return stored_backbone(self.settings, self.config, self.tensors).to(self.device)


def check_trust(settings: ModelSettings, trust: str | None) -> None:
    """A model folder is data, and must not be able to choose code to run by itself.

    A searched `auto` model may hold several factories, so `trust` may list names between commas.
    """
    name = settings.backbone
    if settings.has_factory and name not in map(str.strip, (trust or "").split(",")):
        raise InputError(
            f"To read images, this model imports and calls the Python function {name}, which "
            f"can run any code. If you trust it, add --trust {name} (in Python, "
            f"Predictor.load(folder, trust='{name}')). Put commas between several."
        )


@dataclass(frozen=True, eq=False)
class FeatureUniform:
    """The randomising U of a score as a function of an image's features, which bears rounding.

    A random projection of the features runs through a triangle wave. A backbone's features vary in
    many directions that say little about the class, so a gentle slope spreads each class evenly
    over [0, 1]. Rounding then moves U by about as much as it moves the features, whereas the
    slope that a few logits need would redraw it. Coverage holds for any fixed function.
    """

    direction: Tensor

    @classmethod
    def fit(cls, features: NDArray[np.float32], seed: int) -> Self:
        """Scale a seeded direction to the spread of training rows, without calibration rows."""
        rows = features[:: len(features) // FITTED_ROWS + 1].astype(np.float64)
        direction = np.random.default_rng(derive_seed(seed, "uniform")).normal(size=rows.shape[1])
        spread = (rows @ direction).std() or 1
        return cls(torch.from_numpy(direction * (PROJECTION_SPREAD / spread)))

    def __call__(self, features: NDArray[np.float32]) -> Tensor:
        """[rows, 1]. Each row is summed by itself, so its batch changes no bit."""
        position = np.einsum("ij,j->i", features, self.direction.numpy(), dtype=np.float64)
        return torch.from_numpy(np.abs(position % 2 - 1))[:, None]
