"""A stored network whose logits for a sample do not depend on the other samples of its batch.

Matrix kernels round differently for different batch sizes. So each image passes through the
backbone alone, and what follows runs in float64, whose noise vanishes on rounding to float32.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from cpjdot.data.domain import Domain
from cpjdot.feeds.feed import SCAN_ROWS
from cpjdot.feeds.image_loader import ImageSource
from cpjdot.models.classifier import Classifier, Model
from cpjdot.models.inference import outputs
from cpjdot.models.weights import fill
from cpjdot.predictor.encoder import FeatureUniform, FrozenEncoder, check_trust
from cpjdot.predictor.folder import ModelCard
from cpjdot.predictor.parts import Views
from cpjdot.predictor.prediction import check_finite
from cpjdot.seeds import derive_seed

# The prefix of a frozen backbone's weights. A fine-tuned one is part of its member.
FROZEN = "backbone."
# The direction of a `FeatureUniform`, if a frozen backbone may have run in half precision.
UNIFORM = "uniform.direction"
# About how often U crosses [0, 1] while a logit moves by 1.
STEEPNESS = 200


class StoredNetwork:
    """A trained network as a representation. Its views are the logits, and the randomising U.

    Backbones are built on the first image, so features never import a factory's code.
    """

    def __init__(
        self,
        card: ModelCard,
        tensors: Mapping[str, Tensor],
        *,
        trust: str | None = None,
        device: str | torch.device = "cpu",
    ) -> None:
        self.card = card
        self.tensors = tensors
        self.trust = trust
        self.device = torch.device(device)

    def views(self, samples: Domain) -> Views:
        features = samples.features
        if features is None and self.card.takes_features:
            features = self.encoder.features(np.asarray(samples.paths).tolist())
        if features is None:
            logits = self.image_logits(np.asarray(samples.paths).tolist())
        else:
            logits = self.feature_logits(features)
        check_finite(samples, logits.isfinite().all(1).numpy())
        return self.views_of(logits, features)

    def views_of(self, logits: Tensor, features: NDArray[np.float32] | None) -> Views:
        """Add U to logits. `features` are those behind them, unless the backbone is fine-tuned."""
        if features is not None and UNIFORM in self.tensors:
            uniform = FeatureUniform(self.tensors[UNIFORM])(features)
        else:
            uniform = sample_uniform(logits, self.card.seed)
        return [logits.double().numpy(), uniform.numpy()]

    def feature_logits(self, features: NDArray[np.float32]) -> Tensor:
        starts = range(0, len(features), SCAN_ROWS)
        return self._logits(self._head, (torch.tensor(features[s : s + SCAN_ROWS]) for s in starts))

    def image_logits(self, images: Sequence[ImageSource]) -> Tensor:
        """Of a fine-tuned model. A frozen backbone is the `encoder`."""
        return self._logits(self._fine_tuned, self._encoder("").inputs(images))

    @cached_property
    def encoder(self) -> FrozenEncoder:
        return self._encoder(FROZEN)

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
        fill(model, {name: self.tensors[name] for name in model.state_dict()})
        for member, backbone in zip(members, backbones, strict=True):
            if backbone is not None:
                member.backbone = backbone
        return model.to(self.device)

    def _encoder(self, prefix: str) -> FrozenEncoder:
        card, weights = self.card, self.tensors.items()
        tensors = {k.removeprefix(prefix): v for k, v in weights if k.startswith(prefix)}
        return FrozenEncoder(card.model, card.backbone_config, tensors, self.trust, self.device)


def sample_uniform(logits: Tensor, seed: int) -> Tensor:
    """The randomising U of each row, [rows, 1], as a function of its logits and the seed alone.

    A seeded projection of the logits runs through a steep triangle wave, which spreads samples
    evenly over [0, 1]. Unlike a hash, it is continuous: the rounding of another device or file
    format does not redraw U. Calibration uses the same function, so scores stay exchangeable.
    """
    classes = logits.shape[1]
    generator = np.random.default_rng(derive_seed(seed, "uniform"))
    # Weights that sum to 0 see only log-odds, and alternating signs keep them from all being small.
    weights = generator.uniform(1, 2, classes) * (-1) ** np.arange(classes)
    weights = (weights - weights.mean()) * STEEPNESS / math.sqrt(classes)
    position = torch.full((len(logits),), generator.uniform(0, 2), dtype=torch.float64)
    for column, weight in zip(logits.double().T, weights, strict=True):  # summed in a fixed order
        position += column * weight
    return (position % 2 - 1).abs()[:, None]
