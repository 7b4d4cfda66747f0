"""The head of a trained network: split conformal ranks among samples that it never trained on."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cpjdot.compat.pickles import Released
from cpjdot.conformal.calibration import conformal_rank
from cpjdot.conformal.ranks import Ranks
from cpjdot.conformal.scores import score_matrix
from cpjdot.conformal.splits import group_codes, one_per_group
from cpjdot.data.domain import Domain, Texts
from cpjdot.predictor.folder import ModelCard
from cpjdot.predictor.parts import Recalibration, Views
from cpjdot.seeds import derive_seed

SplitSets = Released


@dataclass(frozen=True, eq=False, repr=False)
class SplitHead:
    """The calibration rows' true-class `scores`, `labels` and probabilities, as `reference`.

    Its views are a network's logits [rows, classes] and the randomising U [rows, 1]. Models of
    release 0.1.0 have no reference.
    """

    scores: NDArray[np.float64]
    labels: NDArray[np.int64]
    reference: NDArray[np.float64] | None

    trains_on_calibration = False

    @classmethod
    def calibrate(
        cls, views: Views, labels: NDArray[np.int64], groups: Texts | None, card: ModelCard
    ) -> tuple[Self, list[int]]:
        """Return a head that is calibrated on these samples, and those of them that count."""
        rows = np.arange(len(labels))
        if groups is not None and card.eval.per_group == "one":
            generator = np.random.default_rng(derive_seed(card.seed, "calibration"))
            rows = one_per_group(group_codes(groups, len(labels)), generator)
        probabilities, scores = _probabilities_and_scores(views, card)
        return cls(scores[rows, labels[rows]], labels[rows], probabilities[rows]), rows.tolist()

    @classmethod
    def from_tensors(cls, tensors: dict[str, Tensor]) -> Self:
        scores, labels = (tensors[f"calibration.{name}"].numpy() for name in ("scores", "labels"))
        reference = tensors.get("calibration.probabilities")
        return cls(scores, labels, None if reference is None else reference.numpy())

    @property
    def tensors(self) -> dict[str, Tensor]:
        arrays = {"scores": self.scores, "labels": self.labels, "probabilities": self.reference}
        return {f"calibration.{k}": torch.tensor(v) for k, v in arrays.items() if v is not None}

    def probabilities(self, views: Views, card: ModelCard) -> NDArray[np.float64]:
        return _probabilities_and_scores(views, card)[0]

    def rank(self, views: Views, card: ModelCard) -> Ranks:
        probabilities, scores = _probabilities_and_scores(views, card)
        ranks = Ranks.among(probabilities, scores, self.scores, card.strata.rows_of(self.labels))
        return replace(ranks, fallback=scores.argmin(1))

    def calibration_probabilities(self, card: ModelCard) -> NDArray[np.float64] | None:
        return self.reference

    def covers_own_rows(
        self, card: ModelCard, alpha: float, confidence: float | None
    ) -> NDArray[np.bool_]:
        strata, covered = card.strata, np.empty(len(self.labels), dtype=bool)
        for at, level in enumerate(strata.alphas(alpha)):
            own = self.scores[rows := strata.of_class[self.labels] == at]
            rank = conformal_rank(max(len(own) - 1, 0), level, confidence)
            covered[rows] = np.sort(own).searchsorted(own) < rank
        return covered

    def without_calibration_training(self) -> Self:
        return self

    def recalibrated(
        self,
        views: Views,
        samples: Domain,
        labels: NDArray[np.int64],
        card: ModelCard,
        *,
        add: bool,
    ) -> Recalibration:
        new, rows = self.calibrate(views, labels, samples.groups, card)
        if add:
            reference = None
            if self.reference is not None and new.reference is not None:
                reference = np.concatenate([self.reference, new.reference])
            scores, labels = np.append(self.scores, new.scores), np.append(self.labels, new.labels)
            new = type(self)(scores, labels, reference)
        return Recalibration(new, rows)


def _probabilities_and_scores(
    views: Views, card: ModelCard
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    logits, uniform = map(torch.from_numpy, views)
    probabilities = (logits / card.temperature).softmax(1)
    conflicts = None if card.conflicts is None else np.array(card.conflicts)
    scores = score_matrix(probabilities, card.eval, uniform, conflicts, card.shares)
    return probabilities.numpy(), scores.numpy()
