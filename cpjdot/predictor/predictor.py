"""A trained and calibrated model, which turns new samples into prediction sets."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray

from cpjdot.conformal.calibration import class_thresholds, shortage_notice
from cpjdot.conformal.ranks import Ranks
from cpjdot.data.domain import Domain
from cpjdot.errors import InputError
from cpjdot.names import listing
from cpjdot.predictor import folder as files
from cpjdot.predictor.folder import ModelCard
from cpjdot.predictor.inputs import as_samples
from cpjdot.predictor.labels import calibration_samples
from cpjdot.predictor.layouts import Parts, narrowed, read_parts, stored_tensors
from cpjdot.predictor.parts import Head, Representation, Views
from cpjdot.predictor.prediction import Prediction, check_finite
from cpjdot.predictor.recalibration import recalibrate_parts
from cpjdot.predictor.seen import Seen
from cpjdot.predictor.split import SplitHead
from cpjdot.predictor.views import AveragedViews

logger = logging.getLogger(__name__)

IMAGES_AT_ONCE = 1024


@dataclass(frozen=True, eq=False, repr=False)
class Predictor:
    """A calibrated model that gives prediction sets at any miss rate α.

    Get one from `load`, or as the `predictor_` of a `SetClassifier`. It never changes. It pickles
    through its stored format, and comes back on the CPU.

    Attributes
    ----------
    classes : tuple of str
        The class names, in the order of every matrix's columns.
    calibration_labels : ndarray of int, shape (calibration samples,)
        The position in `classes` of each calibration sample's label.
    calibration_seen : bool
        Whether the model was shaped by its calibration samples, which voids the guarantee.

    Examples
    --------
    >>> from cpjdot import Predictor
    >>> from cpjdot.data.inputs import read_samples
    >>> new = read_samples("digits")
    >>> predictor = Predictor.load("runs/digits").protecting("8:95%")
    >>> predictor.predict(new.features[:3], alpha=0.1).mask.shape
    (3, 10)
    >>> predictor.recalibrate(new.features[-300:], new.labels[-300:]).save("runs/digits-again")
    """

    card: ModelCard
    representations: tuple[Representation, ...]
    head: Head
    seen: Seen
    calibration_seen: bool = False
    trust: str | None = None

    @classmethod
    def load(
        cls, folder: str | Path, *, trust: str | None = None, device: str | torch.device = "cpu"
    ) -> Self:
        """Open a stored model. Nothing is downloaded, and no pickled code runs.

        Parameters
        ----------
        folder : str or Path
            A model folder, or that of a finished run or search.
        trust : str, optional
            The `module:factory` backbones that may be imported, with commas between them.
        device : str or torch.device, default "cpu"
            Where to compute.

        Returns
        -------
        predictor : Predictor

        Raises
        ------
        InputError
            If the model is missing, damaged or of a later release, or the device is unusable.
        """
        card, tensors = files.read_model(files.find_model_folder(Path(folder).expanduser()))
        device = _usable(device, torch.float64 if card.method == "auto" else torch.float32)
        return cls(card, *read_parts(card, tensors, trust, device), trust)

    def save(self, folder: str | Path) -> None:
        """Write a self-contained model folder.

        Parameters
        ----------
        folder : str or Path
            Where to write `model.json` and `model.safetensors`, in place of any earlier ones.

        Raises
        ------
        InputError
            If the folder is a run's, whose own model this one would hide.
        """
        tensors = stored_tensors(self.card, self._parts)
        files.write_model(Path(folder).expanduser(), self.card, tensors)

    def predict(
        self,
        inputs: Any,
        alpha: float | None = None,
        *,
        never_empty: bool | None = None,
        confidence: float | None = None,
    ) -> Prediction:
        """Give each sample a set that misses its true class with probability at most α.

        That holds on average over samples that are like the calibration samples, and within each
        protected class. Whatever weakens it is logged as a warning.

        Parameters
        ----------
        inputs : array of shape (samples, features), DataFrame, list of images, or path
            Images are paths, bytes or PIL images. A path names anything that `--target` accepts.
        alpha : float in (0, 1), default: the run's
            The miss rate.
        never_empty : bool, default: the run's
            Whether an empty set gets the class that suits the sample best.
        confidence : float in [0.5, 1) or 0, default: the run's
            The share of calibrations that must reach 1 − α. With 0, only their average must.

        Returns
        -------
        prediction : Prediction

        Raises
        ------
        InputError
            If the inputs do not fit the model, or it cannot give that level.
        """
        alpha = self.card.eval.alpha if alpha is None else alpha
        confidence = self._checked_level(alpha, confidence)
        samples = as_samples(inputs, self.card)
        own = self.serving(samples)
        return own.predict_views(
            samples, own._views_in_parts(samples), alpha, never_empty, confidence
        )

    def recalibrate(
        self,
        inputs: Any,
        labels: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
        add: bool = False,
    ) -> Self:
        """Calibrate on new labels, which must be a random sample of what the model will see.

        In an `auto` model they also train its heads. Samples without a label are left out, and so
        are those that the model has trained on.

        Parameters
        ----------
        inputs : as for `predict`
        labels : array-like of shape (samples,), default: the input's own
            Class names.
        groups : array-like of shape (samples,), default: the input's own
            Equal values mark related samples, such as a patient's. One of each group calibrates.
        add : bool, default False
            Whether the present calibration samples stay, which needs data that has not changed
            since. Cases of a protected class may then be added in any number.

        Returns
        -------
        predictor : Predictor
            A new one.

        Raises
        ------
        InputError
            If no sample is both labelled and new, or a label is none of `classes`.
        """
        samples = calibration_samples(inputs, labels, groups, self.card)
        own = self.serving(samples)
        card, parts = recalibrate_parts(own.card, own._parts, samples, add=add)
        return type(self)(card, *parts, self.trust)

    def protecting(self, classes: Any) -> Self:
        """Guarantee the coverage of more classes, without training or labelling again.

        Parameters
        ----------
        classes : str, list or dict
            Classes or class groups, as in "mel", ["mel", "bcc"], "mel:95%" or {"mel": 0.95}.

        Returns
        -------
        predictor : Predictor
            A new one, which also still protects what this one does.

        Raises
        ------
        InputError
            If a name is unknown, or a level is not a coverage.
        """
        return replace(self, card=self.card.protecting(classes))

    def thresholds(self, alpha: float, confidence: float | None = None) -> NDArray[np.float64]:
        """Return a network's threshold for each class. Too few calibration samples give ∞."""
        if not isinstance(head := self.head, SplitHead):
            raise InputError("An auto model has no fixed thresholds. Use predict().p_values.")
        confidence = self._checked_level(alpha, confidence)
        return class_thresholds(head.scores, head.labels, self.card.strata, alpha, confidence)

    @property
    def classes(self) -> tuple[str, ...]:
        return self.card.classes

    @property
    def calibration_labels(self) -> NDArray[np.int64]:
        return self.head.labels

    @property
    def reference_probabilities(self) -> NDArray[np.float64] | None:
        """Return the calibration samples' probabilities, as if each were new."""
        return self.head.calibration_probabilities(self.card)

    def check_trust(self) -> None:
        for representation in self.representations:
            representation.check_trust()

    def serving(self, samples: Domain) -> Self:
        """Return this model, or with a warning, its part whose views these samples can fill."""
        views = self.representations[0]
        if not isinstance(views, AveragedViews) or not len(samples):
            return self
        kept = tuple(views.served(samples))
        if not (lost := [name for at, name in enumerate(self.card.views) if at not in kept]):
            return self
        logger.warning(
            "%s lacks what some views need, so the model works without the %s %s. The guarantee "
            "holds, but sets may be larger. Give the images themselves, with any side columns.",
            *(samples.name, "views" if lost[1:] else "view", listing(lost)),
        )
        if kept not in self._narrower:
            card, parts = narrowed(self.card, self._parts, kept)
            self._narrower[kept] = type(self)(card, *parts, self.trust)
        return self._narrower[kept]

    def views(self, samples: Domain) -> Views:
        """Return the samples as the head sees them. With images, this is most of the work."""
        return [view for own in self.representations if len(samples) for view in own.views(samples)]

    def probabilities(self, samples: Domain) -> NDArray[np.float64]:
        """Return `predict`'s probabilities, without the work of ranking."""
        if not len(samples):
            return np.empty((0, len(self.classes)))
        own = self.serving(samples)
        probabilities = np.concatenate(
            [own.head.probabilities(views, own.card) for views in own._views_in_parts(samples)]
        )
        check_finite(samples, np.isfinite(probabilities.sum(1)))
        return probabilities

    def predict_views(
        self,
        samples: Domain,
        parts: Iterable[Views],
        alpha: float,
        never_empty: bool | None = None,
        confidence: float | None = None,
    ) -> Prediction:
        """Finish `predict` from the views of consecutive `parts`, at a checked level."""
        if not len(samples):
            empty = self.probabilities(samples)
            return Prediction(samples.ids, self.classes, alpha, empty, empty > 0, empty)
        ranks = Ranks.joined(self.head.rank(views, self.card) for views in parts)
        check_finite(samples, np.isfinite(ranks.probabilities.sum(1)))
        if notice := self.seen.notice(samples):
            logger.warning("%s", notice)
        never_empty = self.card.eval.never_empty if never_empty is None else never_empty
        mask = ranks.sets(self.card.strata.class_alphas(alpha), confidence, never_empty=never_empty)
        return Prediction(
            samples.ids, self.classes, alpha, ranks.probabilities, mask, ranks.p_values
        )

    def level_notices(self, alpha: float, confidence: float | None) -> list[str]:
        """List whatever weakens the sets or their guarantee at this level."""
        strata = self.card.strata
        notices = [
            shortage_notice(strata.count(self.calibration_labels), strata, alpha, confidence),
            self.card.caveat_notice,
        ]
        if self.calibration_seen:
            notices.append(
                "This model was calibrated on samples that it trained on, so coverage is not "
                "guaranteed for new ones. Recalibrate it on samples that it has not seen."
            )
        return [notice for notice in notices if notice]

    def __getstate__(self) -> dict[str, Any]:
        tensors = stored_tensors(self.card, self._parts)
        return files.pack_model(self.card, tensors) | {"trust": self.trust}

    def __setstate__(self, state: dict[str, Any]) -> None:
        card, tensors, trust = files.unpack_model(state)
        parts = read_parts(card, tensors, trust, torch.device("cpu"))
        vars(self).update(parts._asdict(), card=card, trust=trust)

    @cached_property
    def _narrower(self) -> dict[tuple[int, ...], Self]:
        return {}

    @property
    def _parts(self) -> Parts:
        return Parts(self.representations, self.head, self.seen, self.calibration_seen)

    def _views_in_parts(self, samples: Domain) -> Iterator[Views]:
        """Take images a few at a time, since a searched model makes 100 kB of views from each."""
        step = IMAGES_AT_ONCE if samples.features is None else len(samples)
        for start in range(0, len(samples), step):
            yield self.views(samples.take(np.arange(start, min(start + step, len(samples)))))

    def _checked_level(self, alpha: float, confidence: float | None) -> float | None:
        """Return the confidence to use, and log whatever weakens the sets at this level."""
        if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
            raise InputError(f"alpha is {alpha}. Give a level between 0 and 1, such as 0.1.")
        confidence = chosen_confidence(confidence, self.card)
        if confidence is not None and self.head.trains_on_calibration:
            raise InputError(
                "This model trains on the labels that calibrate it, and a confidence is proved "
                "only for one that does not. Train again with --set eval.confidence="
                f"{confidence:g}."
            )
        for notice in self.level_notices(alpha, confidence):
            logger.warning("%s", notice)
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


def _usable(device: str | torch.device, dtype: torch.dtype) -> torch.device:
    try:
        return torch.empty(0, dtype=dtype, device=device).device
    # A CPU-only build of torch asserts, and an Apple GPU has no float64.
    except (RuntimeError, AssertionError, TypeError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"Cannot use the device {device} ({cause}). Try device='cpu'.") from None
