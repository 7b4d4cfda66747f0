"""The two kinds of part that a predictor is made of: representations, and a head on their views."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from cpjdot.conformal.ranks import Ranks
from cpjdot.data.domain import Domain
from cpjdot.predictor.folder import ModelCard

# One matrix [samples, width] for each view, those of the first representation first.
Views = Sequence[NDArray[np.floating]]


class Representation(Protocol):
    """A fixed function of a sample, which was made without the labels that calibrate."""

    @property
    def tensors(self) -> Mapping[str, Tensor]:
        """Return what the model folder has to store."""

    def views(self, samples: Domain) -> Views:
        """Return one or more feature matrices, for at least one sample."""

    def check_trust(self) -> None:
        """Refuse now, if reading images would import code that the user has not trusted."""


@dataclass(frozen=True)
class Columns:
    """The representation of a table: its coded columns, as they are."""

    tensors: Mapping[str, Tensor] = field(default_factory=dict)

    def views(self, samples: Domain) -> Views:
        return [np.asarray(samples.features)]

    def check_trust(self) -> None:
        """Pass, since columns run no code."""


class Head(Protocol):
    """From views to class probabilities, and to ranks among the calibration rows that it holds."""

    @property
    def labels(self) -> NDArray[np.int64]:
        """Return the classes of the calibration rows."""

    @property
    def trains_on_calibration(self) -> bool:
        """Tell full conformal prediction from split."""

    @property
    def tensors(self) -> Mapping[str, Tensor]:
        """Return what the model folder has to store."""

    def probabilities(self, views: Views, card: ModelCard) -> NDArray[np.float64]:
        """Return those of `rank`, without the work of ranking."""

    def rank(self, views: Views, card: ModelCard) -> Ranks:
        """Rank each sample with each class."""

    def calibration_probabilities(self, card: ModelCard) -> NDArray[np.float64] | None:
        """Return the calibration rows' probabilities, each from a fit without it, if stored."""

    def covers_own_rows(
        self, card: ModelCard, alpha: float, confidence: float | None
    ) -> NDArray[np.bool_]:
        """Mark the calibration rows whose set holds their class, each ranked among the others."""

    def without_calibration_training(self) -> "Head":
        """Return the head as it would be if its calibration rows had not trained it."""

    def recalibrated(
        self,
        views: Views,
        samples: Domain,
        labels: NDArray[np.int64],
        card: ModelCard,
        *,
        add: bool,
    ) -> "Recalibration":
        """Calibrate on these samples, beside the present rows with `add`, and else without them."""


@dataclass(frozen=True)
class Recalibration:
    """A new head, and which of the samples calibrate it or only train it.

    If it has no more use for some views, `kept_views` lists the others.
    """

    head: Head
    calibrating: Sequence[int]
    training: Sequence[int] = ()
    kept_views: Sequence[int] | None = None
