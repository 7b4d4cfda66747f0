"""A trained and calibrated model, which turns new samples into prediction sets."""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from cpjdot.conformal.calibration import (
    Strata,
    class_strata,
    class_thresholds,
    p_values,
    prediction_sets,
    shortage_notice,
)
from cpjdot.conformal.scores import score_matrix
from cpjdot.conformal.splits import group_codes, one_per_group
from cpjdot.data.domain import Domain, Texts
from cpjdot.data.samples import Task
from cpjdot.errors import InputError
from cpjdot.models.backbones import described
from cpjdot.models.classifier import Architecture
from cpjdot.predictor.encoder import FeatureUniform, FrozenEncoder
from cpjdot.predictor.folder import ModelCard, find_model_folder, read_model, write_model
from cpjdot.predictor.inputs import as_samples, as_texts, class_indices
from cpjdot.predictor.network import FROZEN, UNIFORM, StoredNetwork
from cpjdot.seeds import derive_seed
from cpjdot.settings import Settings

logger = logging.getLogger(__name__)

# About how often U crosses [0, 1] while a logit moves by 1.
STEEPNESS = 200

# The logits of some samples, and the features behind them unless the backbone is fine-tuned.
Outputs = tuple[Tensor, NDArray[np.float32] | None]


@dataclass(frozen=True)
class Prediction:
    """`mask` marks each sample's set. It, `probabilities` and `p_values` are [samples, classes].

    A class is in the set if its p-value exceeds α. `never_empty` and `eval.confidence` add others.
    """

    ids: Texts
    classes: tuple[str, ...]
    alpha: float
    probabilities: NDArray[np.float64]
    mask: NDArray[np.bool_]
    p_values: NDArray[np.float64] | None = None

    @cached_property
    def sets(self) -> list[list[str]]:
        """The class names in each set, likeliest first. A set can be empty."""
        orders = np.argsort(-self.probabilities, axis=1, kind="stable")
        return [
            [self.classes[label] for label in order[inside[order]]]
            for order, inside in zip(orders, self.mask, strict=True)
        ]

    def to_frame(self) -> pd.DataFrame:
        """Columns `id`, `set`, `set_size`, `top_class`, each `p_<class>`, each `pvalue_<class>`."""
        columns = {
            "id": self.ids,
            "set": self.sets,
            "set_size": self.mask.sum(1),
            "top_class": np.array(self.classes, dtype=object)[self.probabilities.argmax(1)],
        }
        # Not p_value_<class>, which a prediction table would read as a class's probability.
        for prefix, values in {"p": self.probabilities, "pvalue": self.p_values}.items():
            if values is not None:
                names = (f"{prefix}_{name}" for name in self.classes)
                columns |= dict(zip(names, values.T, strict=True))
        return pd.DataFrame(columns)


@dataclass(frozen=True, eq=False, repr=False)
class Predictor:
    """A network, and the true-label scores of calibration samples from which any α is served.

    `inputs` are features (an array, a tensor or a DataFrame), images (a list of paths or of PIL
    images), or the path of anything that `--target` accepts, or of one image.
    `calibration_seen` means that training saw the calibration samples, without their labels.
    """

    network: StoredNetwork
    calibration_scores: NDArray[np.float64]
    calibration_labels: NDArray[np.int64]
    calibration_seen: bool = False

    @classmethod
    def load(
        cls, folder: str | Path, *, trust: str | None = None, device: str | torch.device = "cpu"
    ) -> Self:
        """Open a model folder, or the model of a run or a sweep. Nothing is downloaded.

        A `module:factory` backbone is imported only if `trust` repeats its name.
        """
        card, tensors = read_model(find_model_folder(Path(folder).expanduser()))
        scores, labels = (tensors.pop(f"calibration.{k}").numpy() for k in ("scores", "labels"))
        seen = bool(tensors.pop("calibration.seen"))
        return cls(StoredNetwork(card, tensors, trust=trust, device=device), scores, labels, seen)

    def save(self, folder: str | Path) -> None:
        """Write a self-contained model folder, in place of any model that is there."""
        calibration = {
            "calibration.scores": torch.tensor(self.calibration_scores),
            "calibration.labels": torch.tensor(self.calibration_labels),
            "calibration.seen": torch.tensor(self.calibration_seen),
        }
        write_model(Path(folder).expanduser(), self.card, {**self.network.weights, **calibration})

    @property
    def card(self) -> ModelCard:
        return self.network.card

    @property
    def classes(self) -> tuple[str, ...]:
        return self.card.classes

    def predict(
        self,
        inputs: Any,
        alpha: float | None = None,
        *,
        never_empty: bool | None = None,
        confidence: float | None = None,
    ) -> Prediction:
        """Sets that miss the true class with probability at most α. Defaults are the run's.

        `confidence` is as `eval.confidence`, and 0 turns the run's off.
        """
        alpha = self.card.eval.alpha if alpha is None else alpha
        never_empty = self.card.eval.never_empty if never_empty is None else never_empty
        thresholds = self.thresholds(alpha, confidence)
        samples = as_samples(inputs, self.card)
        probabilities, scores = self._scored(self._outputs(samples))
        mask = prediction_sets(scores, thresholds, never_empty=never_empty)
        values = p_values(scores, self.calibration_scores, self.calibration_labels, self._strata)
        return Prediction(samples.ids, self.classes, alpha, probabilities, mask, values)

    def thresholds(self, alpha: float, confidence: float | None = None) -> NDArray[np.float64]:
        """Each class's threshold. Too few calibration samples give ∞, and a logged warning."""
        if not 0 < alpha < 1:
            raise InputError(f"alpha is {alpha}. Give a level between 0 and 1, such as 0.1.")
        confidence, strata = chosen_confidence(confidence, self.card), self._strata
        counts = strata.count(self.calibration_labels)
        if notice := shortage_notice(counts, strata, alpha, confidence):
            logger.warning(notice)
        if self.calibration_seen:
            logger.warning(
                "This model was calibrated on samples that it trained on, so coverage is not "
                "guaranteed for new ones. Recalibrate it on samples that it has not seen."
            )
        return class_thresholds(
            self.calibration_scores, self.calibration_labels, strata, alpha, confidence
        )

    def recalibrate(
        self, inputs: Any, labels: ArrayLike | None = None, *, groups: ArrayLike | None = None
    ) -> Self:
        """A new predictor, calibrated on these samples alone. The score stays as it is.

        `labels` are class names. They and `groups` default to those that the input brings along;
        samples without a label are left out. The model must not have been trained on any of them.
        """
        samples = as_samples(inputs, self.card)
        given: dict[str, Any] = {}
        for name, values in {"labels": labels, "groups": groups}.items():
            if values is not None:
                given[name] = as_texts(values)
                if len(given[name]) != len(samples):
                    raise InputError(
                        f"There are {len(given[name])} {name} for {len(samples)} samples. "
                        "Give one for each sample."
                    )
        samples = replace(samples, **given)
        samples = samples.take(samples.has_label)
        indices = class_indices(samples, self.classes)
        fresh = replace(self, calibration_seen=False)
        return fresh._calibrated(self._outputs(samples), indices, samples.groups)

    @property
    def _strata(self) -> Strata:
        return class_strata(self.card.eval.calibration, self.classes, self.card.class_groups)

    def _calibrated(
        self, outputs: Outputs, labels: NDArray[np.int64], groups: Texts | None
    ) -> Self:
        rows = np.arange(len(labels))
        if groups is not None and self.card.eval.per_group == "one":
            generator = np.random.default_rng(derive_seed(self.card.seed, "calibration"))
            rows = one_per_group(group_codes(groups, len(labels)), generator)
        scores = self._scored(outputs)[1][rows, labels[rows]]
        return replace(self, calibration_scores=scores, calibration_labels=labels[rows])

    def _outputs(self, samples: Domain) -> Outputs:
        if not len(samples):
            return torch.empty(0, len(self.classes)), None
        features, network = samples.features, self.network
        if features is None and self.card.takes_features:
            features = network.encoder.features(np.asarray(samples.paths).tolist())
        if features is None:
            logits = network.image_logits(np.asarray(samples.paths).tolist())
        else:
            logits = network.feature_logits(features)
        if len(faulty := samples.ids[~logits.isfinite().all(1).numpy()]):
            raise InputError(
                f"{samples.name}: the model's output for sample {faulty[0]} is not finite. "
                "Check that its values are on the scale of the training data."
            )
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


def chosen_confidence(given: float | None, card: ModelCard) -> float | None:
    """The confidence to predict with: the run's unless one is given, and none for 0."""
    if given is None:
        return card.eval.confidence
    if given and not 0.5 <= given < 1:
        raise InputError(
            f"confidence is {given}. Give a share from 0.5 to below 1, such as 0.9, or 0 for none."
        )
    return given or None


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


def new_predictor(
    architecture: Architecture,
    weights: Mapping[str, Tensor],
    settings: Settings,
    task: Task,
    *,
    temperature: float,
    heldout_logits: Tensor,
    shares: tuple[float, ...] | None = None,
) -> Predictor:
    """The predictor of a finished run, calibrated on the task's held-out samples.

    `weights` is the state dict of the trained `Model`. A frozen backbone is added to it here.
    """
    takes_images = task.source.paths is not None
    model, config = described(settings.model) if takes_images else (settings.model, None)
    card = ModelCard(
        method=settings.method.name,
        seed=settings.seed,
        classes=task.classes,
        class_groups=task.class_groups,
        conflicts=None if task.conflicts is None else task.conflicts.tolist(),
        takes_features=not task.has_images,
        takes_images=takes_images,
        feature_names=task.feature_names,
        architecture=architecture,
        model=model,
        backbone_config=config,
        eval=settings.eval,
        temperature=temperature,
        shares=shares,
    )
    if takes_images and task.source.features is not None:
        tensors = FrozenEncoder.new(model, task).tensors
        weights = {**weights, **{FROZEN + name: tensor for name, tensor in tensors.items()}}
        if model.allows_half:
            weights[UNIFORM] = FeatureUniform.fit(task.source.features, settings.seed).direction
    network = StoredNetwork(card, weights, trust=settings.model.backbone)
    heldout = task.heldout
    if heldout.features is not None and len(heldout):
        # Rows of a table can repeat. A copy of the row that sets the threshold must tie with it.
        heldout_logits = network.feature_logits(heldout.features)
    uncalibrated = Predictor(network, np.empty(0), np.empty(0, np.int64), task.transductive)
    outputs = heldout_logits, heldout.features
    return uncalibrated._calibrated(outputs, heldout.labels, heldout.groups)
