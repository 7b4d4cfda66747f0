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

from cpjdot.feeds.feed import SCAN_ROWS
from cpjdot.feeds.image_loader import ImageSource
from cpjdot.models.classifier import Classifier, Model
from cpjdot.models.inference import outputs
from cpjdot.models.weights import fill
from cpjdot.predictor.encoder import FeatureUniform, FrozenEncoder, check_trust
from cpjdot.predictor.folder import ModelCard

# The prefix of a frozen backbone's weights. A fine-tuned one is part of its member.
FROZEN = "backbone."
# The direction of a `FeatureUniform`, if a frozen backbone may have run in half precision.
UNIFORM = "uniform.direction"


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
        self.device = torch.device(device)

    def feature_logits(self, features: NDArray[np.float32]) -> Tensor:
        starts = range(0, len(features), SCAN_ROWS)
        return self._logits(self._head, (torch.tensor(features[s : s + SCAN_ROWS]) for s in starts))

    def image_logits(self, images: Sequence[ImageSource]) -> Tensor:
        """Of a fine-tuned model. A frozen backbone is the `encoder`."""
        return self._logits(self._fine_tuned, self._encoder("").inputs(images))

    @cached_property
    def encoder(self) -> FrozenEncoder:
        return self._encoder(FROZEN)

    @property
    def feature_uniform(self) -> FeatureUniform | None:
        return FeatureUniform(self.weights[UNIFORM]) if UNIFORM in self.weights else None

    def check_trust(self) -> None:
        check_trust(self.card.model, self.trust)

    def _logits(self, network: nn.Module, chunks: Iterable[Tensor]) -> Tensor:
        return outputs(network, chunks, lambda chunk: network(chunk.to(self.device)).float().cpu())

    @cached_property
    def _head(self) -> Model:
        return self._model([None] * self.card.architecture.members)

    @cached_property
    def _fine_tuned(self) -> Model:
        members = range(self.card.architecture.members)
        return self._model([self._encoder(f"members.{m}.backbone.").backbone for m in members])

    def _model(self, backbones: Sequence[nn.Module | None]) -> Model:
        with torch.random.fork_rng(devices=[]):  # new layers draw weights, which are then replaced
            members = [Classifier(self.card.architecture) for _ in backbones]
        model = Model(members).double()
        fill(model, {name: self.weights[name] for name in model.state_dict()})
        for member, backbone in zip(members, backbones, strict=True):
            if backbone is not None:
                member.backbone = backbone
        return model.to(self.device)

    def _encoder(self, prefix: str) -> FrozenEncoder:
        card, weights = self.card, self.weights.items()
        tensors = {k.removeprefix(prefix): v for k, v in weights if k.startswith(prefix)}
        return FrozenEncoder(card.model, card.backbone_config, tensors, self.trust, self.device)
