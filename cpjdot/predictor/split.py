"""A trained network with split conformal sets: a threshold from samples that it never saw."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cpjdot.conformal.calibration import class_thresholds
from cpjdot.conformal.ranks import Ranks
from cpjdot.conformal.scores import score_matrix
from cpjdot.conformal.splits import group_codes, one_per_group
from cpjdot.data.domain import Domain, Texts
from cpjdot.data.samples import Task
from cpjdot.models.classifier import Architecture
from cpjdot.predictor.encoder import FeatureUniform, FrozenEncoder
from cpjdot.predictor.folder import ModelCard, new_card
from cpjdot.predictor.network import FROZEN, UNIFORM, StoredNetwork
from cpjdot.predictor.prediction import Prediction, check_finite
from cpjdot.seeds import derive_seed
from cpjdot.settings import Settings

# About how often U crosses [0, 1] while a logit moves by 1.
STEEPNESS = 200

# The logits of some samples, and the features behind them unless the backbone is fine-tuned.
Outputs = tuple[Tensor, NDArray[np.float32] | None]


@dataclass(frozen=True, eq=False, repr=False)
class SplitSets:
    """A network, and the true-label scores of calibration samples from which any α is served."""

    network: StoredNetwork
    calibration_scores: NDArray[np.float64]
    calibration_labels: NDArray[np.int64]
    calibration_seen: bool = False
    reference_probabilities: NDArray[np.float64] | None = None

    @classmethod
    def stored(
        cls, card: ModelCard, tensors: dict[str, Tensor], trust: str | None, device: torch.device
    ) -> Self:
        scores, labels = (tensors.pop(f"calibration.{k}").numpy() for k in ("scores", "labels"))
        seen = bool(tensors.pop("calibration.seen"))
        reference = tensors.pop("calibration.probabilities", None)  # the first release had none
        network = StoredNetwork(card, tensors, trust=trust, device=device)
        return cls(network, scores, labels, seen, None if reference is None else reference.numpy())

    def tensors(self) -> dict[str, Tensor]:
        calibration = {
            "scores": self.calibration_scores,
            "labels": self.calibration_labels,
            "seen": self.calibration_seen,
            "probabilities": self.reference_probabilities,
        }
        given = {
            f"calibration.{k}": torch.tensor(v) for k, v in calibration.items() if v is not None
        }
        return {**self.network.weights, **given}

    @property
    def card(self) -> ModelCard:
        return self.network.card

    def check_trust(self) -> None:
        self.network.check_trust()

    def predict(
        self, samples: Domain, alpha: float, confidence: float | None, *, never_empty: bool
    ) -> Prediction:
        probabilities, scores = self._scored(self._outputs(samples))
        strata = self.card.strata
        rows = strata.rows_of(self.calibration_labels)
        ranks = Ranks.among(probabilities, scores, self.calibration_scores, rows)
        ranks = replace(ranks, fallback=scores.argmin(1))
        mask = ranks.sets(strata.class_alphas(alpha), confidence, never_empty=never_empty)
        return Prediction(
            samples.ids, self.card.classes, alpha, probabilities, mask, ranks.p_values
        )

    def thresholds(self, alpha: float, confidence: float | None) -> NDArray[np.float64]:
        return class_thresholds(
            self.calibration_scores, self.calibration_labels, self.card.strata, alpha, confidence
        )

    def recalibrated(self, samples: Domain, labels: NDArray[np.int64]) -> Self:
        fresh = replace(self, calibration_seen=False)
        return fresh._calibrated(self._outputs(samples), labels, samples.groups)

    def _calibrated(
        self, outputs: Outputs, labels: NDArray[np.int64], groups: Texts | None
    ) -> Self:
        rows = np.arange(len(labels))
        if groups is not None and self.card.eval.per_group == "one":
            generator = np.random.default_rng(derive_seed(self.card.seed, "calibration"))
            rows = one_per_group(group_codes(groups, len(labels)), generator)
        probabilities, scores = self._scored(outputs)
        return replace(
            self,
            calibration_scores=scores[rows, labels[rows]],
            calibration_labels=labels[rows],
            reference_probabilities=probabilities[rows],
        )

    def _outputs(self, samples: Domain) -> Outputs:
        if not len(samples):
            return torch.empty(0, len(self.card.classes)), None
        features, network = samples.features, self.network
        if features is None and self.card.takes_features:
            features = network.encoder.features(np.asarray(samples.paths).tolist())
        if features is None:
            logits = network.image_logits(np.asarray(samples.paths).tolist())
        else:
            logits = network.feature_logits(features)
        check_finite(samples, logits.isfinite().all(1).numpy())
        return logits, features

    def _scored(self, outputs: Outputs) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        card, (logits, features) = self.card, outputs
        probabilities = (logits.double() / card.temperature).softmax(1)
        conflicts = None if card.conflicts is None else np.array(card.conflicts)
        if features is not None and (feature_uniform := self.network.feature_uniform):
            uniform = feature_uniform(features)
        else:
            uniform = sample_uniform(logits, card.seed)
        scores = score_matrix(probabilities, card.eval, uniform, conflicts, card.shares)
        return probabilities.numpy(), scores.numpy()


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


def new_split_sets(
    architecture: Architecture,
    weights: Mapping[str, Tensor],
    settings: Settings,
    task: Task,
    *,
    temperature: float,
    heldout_logits: Tensor,
    shares: tuple[float, ...] | None = None,
) -> SplitSets:
    """The sets of a finished run, calibrated on the task's held-out samples.

    `weights` is the state dict of the trained `Model`. A frozen backbone is added to it here.
    """
    card = new_card(settings, task, architecture, temperature=temperature, shares=shares)
    model = card.model
    if card.takes_images and task.source.features is not None:
        tensors = FrozenEncoder.new(model, task).tensors
        weights = {**weights, **{FROZEN + name: tensor for name, tensor in tensors.items()}}
        if model.allows_half:
            weights[UNIFORM] = FeatureUniform.fit(task.source.features, settings.seed).direction
    network = StoredNetwork(card, weights, trust=settings.model.backbone)
    heldout = task.heldout
    if heldout.features is not None and len(heldout):
        # Rows of a table can repeat. A copy of the row that sets the threshold must tie with it.
        heldout_logits = network.feature_logits(heldout.features)
    uncalibrated = SplitSets(network, np.empty(0), np.empty(0, np.int64), task.transductive)
    outputs = heldout_logits, heldout.features
    return uncalibrated._calibrated(outputs, heldout.labels, heldout.groups)
