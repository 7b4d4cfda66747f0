"""A trained and calibrated model, which turns new samples into prediction sets."""

import logging
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray

from cpjdot.conformal.calibration import shortage_notice
from cpjdot.data.groups.subjects import trusted_groups
from cpjdot.errors import InputError
from cpjdot.names import Caveat
from cpjdot.predictor.auto import AutoSets
from cpjdot.predictor.folder import (
    ModelCard,
    find_model_folder,
    pack_model,
    read_model,
    unpack_model,
    write_model,
)
from cpjdot.predictor.inputs import as_samples, as_texts, class_indices
from cpjdot.predictor.prediction import Prediction
from cpjdot.predictor.split import SplitSets

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False, repr=False)
class Predictor:
    """A model that serves any α.

    `inputs` are features (an array, a tensor or a DataFrame), images (a list of paths or of PIL
    images), or the path of anything that `--target` accepts, or of one image.
    """

    sets: SplitSets | AutoSets

    @classmethod
    def load(
        cls, folder: str | Path, *, trust: str | None = None, device: str | torch.device = "cpu"
    ) -> Self:
        """Open a model folder, or the model of a run or a sweep. Nothing is downloaded.

        A `module:factory` backbone is imported only if `trust` repeats its name.
        """
        card, tensors = read_model(find_model_folder(Path(folder).expanduser()))
        kind = AutoSets if card.method == "auto" else SplitSets
        return cls(kind.stored(card, tensors, trust, _usable(device)))

    def save(self, folder: str | Path) -> None:
        """Write a self-contained model folder, in place of any model that is there."""
        write_model(Path(folder).expanduser(), self.card, self.sets.tensors())

    def __getstate__(self) -> dict[str, Any]:
        sets = self.sets
        parts = sets.encoders if isinstance(sets, AutoSets) else [sets.network]
        trust = ",".join(part.trust or "" for part in parts)
        return pack_model(self.card, sets.tensors()) | {"trust": trust}

    def __setstate__(self, state: dict[str, Any]) -> None:
        card, tensors, trust = unpack_model(state)
        kind = AutoSets if card.method == "auto" else SplitSets
        vars(self)["sets"] = kind.stored(card, tensors, trust, torch.device("cpu"))

    @property
    def card(self) -> ModelCard:
        return self.sets.card

    @property
    def classes(self) -> tuple[str, ...]:
        return self.card.classes

    @property
    def calibration_labels(self) -> NDArray[np.int64]:
        return self.sets.calibration_labels

    @property
    def calibration_seen(self) -> bool:
        """Whether training saw the calibration samples, without their labels."""
        return self.sets.calibration_seen

    @property
    def reference_probabilities(self) -> NDArray[np.float64] | None:
        """[rows, classes] for the calibration samples, as if each were new."""
        return self.sets.reference_probabilities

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
        confidence = self._checked_level(alpha, confidence)
        samples = as_samples(inputs, self.card)
        return self.sets.predict(samples, alpha, confidence, never_empty=never_empty)

    def thresholds(self, alpha: float, confidence: float | None = None) -> NDArray[np.float64]:
        """Each class's threshold. Too few calibration samples give ∞, and a logged warning."""
        if isinstance(self.sets, AutoSets):
            raise InputError("An auto model has no fixed thresholds. Use predict().p_values.")
        return self.sets.thresholds(alpha, self._checked_level(alpha, confidence))

    def recalibrate(
        self, inputs: Any, labels: ArrayLike | None = None, *, groups: ArrayLike | None = None
    ) -> Self:
        """A new predictor, calibrated on these samples alone. The score stays as it is.

        In an `auto` model, they also train in place of the earlier calibration samples.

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
        if groups is None:
            found, notices = trusted_groups(samples.name, samples.groups, samples.grouping)
            samples = replace(samples, groups=found)
            for notice in notices:
                logger.log(logging.WARNING if isinstance(notice, Caveat) else logging.INFO, notice)
        indices = class_indices(samples, self.classes)
        return replace(self, sets=self.sets.recalibrated(samples, indices))

    def _checked_level(self, alpha: float, confidence: float | None) -> float | None:
        """The confidence to use. Whatever weakens the sets at this level is logged."""
        if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
            raise InputError(f"alpha is {alpha}. Give a level between 0 and 1, such as 0.1.")
        confidence, strata = chosen_confidence(confidence, self.card), self.card.strata
        counts = strata.count(self.calibration_labels)
        if notice := shortage_notice(counts, strata, alpha, confidence):
            logger.warning(notice)
        if notice := self.card.caveat_notice:
            logger.warning(notice)
        if self.calibration_seen:
            logger.warning(
                "This model was calibrated on samples that it trained on, so coverage is not "
                "guaranteed for new ones. Recalibrate it on samples that it has not seen."
            )
        return confidence


def chosen_confidence(given: float | None, card: ModelCard) -> float | None:
    """The confidence to predict with: the run's unless one is given, and none for 0."""
    if given is None:
        return card.eval.confidence
    if not isinstance(given, Real) or (given and not 0.5 <= float(given) < 1):
        raise InputError(
            f"confidence is {given}. Give a share from 0.5 to below 1, such as 0.9, or 0 for none."
        )
    return given or None


def _usable(device: str | torch.device) -> torch.device:
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError) as error:  # a CPU-only build of torch asserts
        cause = str(error).splitlines()[0]
        raise InputError(f"Cannot use the device {device} ({cause}). Try device='cpu'.") from None
