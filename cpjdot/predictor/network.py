"""A stored network whose logits for a sample do not depend on the other samples of its batch.

Matrix kernels round differently for different batch sizes. So each image passes through the
backbone alone, and what follows runs in float64, whose noise vanishes on rounding to float32.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from cpjdot.errors import InputError
from cpjdot.feeds.feed import SCAN_ROWS
from cpjdot.feeds.image_loader import ImageLoader, ImageSource
from cpjdot.models.backbones import frozen_backbone
from cpjdot.models.classifier import Classifier, Model
from cpjdot.models.inference import outputs
from cpjdot.models.weights import fill
from cpjdot.predictor.folder import ModelCard

# The prefix of a frozen backbone's weights. A fine-tuned one is part of its member.
FROZEN = "backbone."


class StoredNetwork:
    """Backbones are built on the first image, so features never import a factory's code."""

    def __init__(
        self,
        card: ModelCard,
        weights: Mapping[str, Tensor],
        *,
        trust: str | None = None,
        device: str | torch.device = "cpu",
    ) -> None:
        self.card = card
        self.weights = weights
        self.trust = trust
        self.device = _usable(device)

    def feature_logits(self, features: NDArray[np.float32]) -> Tensor:
        starts = range(0, len(features), SCAN_ROWS)
        return self._logits(self._head, (torch.tensor(features[s : s + SCAN_ROWS]) for s in starts))

    def image_logits(self, images: Sequence[ImageSource]) -> Tensor:
        chunks = ImageLoader(self.card.model, self.device).scan(images)
        return self._logits(self._whole, (image for chunk in chunks for image in chunk.split(1)))

    def check_trust(self) -> None:
        """A model folder is data, and must not be able to choose code to run by itself."""
        name = self.card.model.backbone
        if self.card.model.has_factory and self.trust != name:
            raise InputError(
                f"To read images, this model imports and calls the Python function {name}, which "
                f"can run any code. If you trust it, add --trust {name} (in Python, "
                f"Predictor.load(folder, trust='{name}'))."
            )

    def _logits(self, network: nn.Module, chunks: Iterable[Tensor]) -> Tensor:
        return outputs(network, chunks, lambda chunk: network(chunk.to(self.device)).float().cpu())

    @cached_property
    def _head(self) -> Model:
        return self._model([None] * self.card.architecture.members)

    @cached_property
    def _whole(self) -> nn.Module:
        if self.card.takes_features:
            return nn.Sequential(self._backbone(FROZEN), self._head)
        members = range(self.card.architecture.members)
        return self._model([self._backbone(f"members.{member}.backbone.") for member in members])

    def _model(self, backbones: Sequence[nn.Module | None]) -> Model:
        with torch.random.fork_rng(devices=[]):  # new layers draw weights, which are then replaced
            members = [Classifier(self.card.architecture) for _ in backbones]
        model = Model(members).double()
        fill(model, {name: self.weights[name] for name in model.state_dict()})
        for member, backbone in zip(members, backbones, strict=True):
            if backbone is not None:
                member.backbone = backbone
        return model.to(self.device)

    def _backbone(self, prefix: str) -> nn.Module:
        self.check_trust()
        backbone, _ = frozen_backbone(self.card.model.model_copy(update={"weights": "none"}))
        stored = {
            k.removeprefix(prefix): v for k, v in self.weights.items() if k.startswith(prefix)
        }
        if _shapes(stored) != _shapes(backbone.state_dict()):
            raise InputError(
                f"The backbone {self.card.model.backbone} now builds another network than the one "
                "that was trained. Restore its code, or the release of its library."
            )
        fill(backbone, stored)
        return backbone.to(self.device)


def _usable(device: str | torch.device) -> torch.device:
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError) as error:  # a CPU-only build of torch asserts
        cause = str(error).splitlines()[0]
        raise InputError(f"Cannot use the device {device} ({cause}). Try device='cpu'.") from None


def _shapes(tensors: Mapping[str, Tensor]) -> dict[str, torch.Size]:
    return {name: tensor.shape for name, tensor in tensors.items()}
