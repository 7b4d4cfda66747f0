"""The head of `--config auto`: ridge regressions that the calibration rows may also train."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cpjdot.auto.fit import scoring, with_labels
from cpjdot.auto.model import AutoModel
from cpjdot.auto.views import Features
from cpjdot.compat.pickles import Released
from cpjdot.conformal.full import Score
from cpjdot.conformal.ranks import Ranks
from cpjdot.data.domain import Domain, texts
from cpjdot.data.groups.copies import group_copies
from cpjdot.data.splitting.every_label import calibration_trains, divide_labels, shuffled_groups
from cpjdot.errors import InputError
from cpjdot.files.nested import from_tensors, to_tensors
from cpjdot.predictor.folder import ModelCard
from cpjdot.predictor.parts import Recalibration, Views

AutoSets = Released


@dataclass(frozen=True, eq=False, repr=False)
class AutoHead:
    model: AutoModel

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor], device: torch.device) -> Self:
        return cls(from_tensors(AutoModel, tensors, "auto", device))

    @property
    def tensors(self) -> dict[str, Tensor]:
        return to_tensors(self.model, "auto")

    @property
    def labels(self) -> NDArray[np.int64]:
        return self.model.labels.cpu().numpy()

    @property
    def trains_on_calibration(self) -> bool:
        return self.model.full

    def probabilities(self, views: Views, card: ModelCard) -> NDArray[np.float64]:
        return self.model.probabilities(self._features(views))

    def rank(self, views: Views, card: ModelCard) -> Ranks:
        return self.model.rank(self._features(views), *self._scoring(card))

    def calibration_probabilities(self, card: ModelCard) -> NDArray[np.float64]:
        return self.model.rank_own_rows(*self._scoring(card)).probabilities

    def covers_own_rows(
        self, card: ModelCard, alpha: float, confidence: float | None
    ) -> NDArray[np.bool_]:
        ranks = self.model.rank_own_rows(*self._scoring(card))
        sets = ranks.sets(card.strata.class_alphas(alpha), confidence, never_empty=False)
        return sets[np.arange(len(sets)), self.labels]

    def without_calibration_training(self) -> Self:
        return type(self)(replace(self.model, full=False))

    def recalibrated(
        self,
        views: Views,
        samples: Domain,
        labels: NDArray[np.int64],
        card: ModelCard,
        *,
        add: bool,
    ) -> Recalibration:
        features, classes = self._features(views), len(card.classes)
        ids = texts(map(str, range(len(samples))))  # the input's own may repeat
        related = group_copies(replace(samples, ids=ids, features=features[0], digests=None))
        groups = shuffled_groups(related, card.seed)

        def part(rows: list[int]) -> tuple[list[Features], NDArray[np.int64]]:
            return [matrix[rows] for matrix in features], labels[rows]

        if add:
            rows = [members[0] for members in groups]
            return Recalibration(AutoHead(self.model.with_more_calibration(*part(rows))), rows)
        calibrating, training = divide_labels(groups, classes, card.eval)
        trained = [row for members in training for row in members]
        rows = [members[0] for members in calibrating]
        full = calibration_trains(len(trained) + len(rows), classes, card.eval)
        fitted = with_labels(self.model, part(trained), part(rows), full=full, seed=card.seed)
        return Recalibration(AutoHead(fitted.model), rows, trained, fitted.kept)

    def _scoring(self, card: ModelCard) -> tuple[Score, NDArray[np.bool_]]:
        conflicts = None if card.conflicts is None else np.array(card.conflicts)
        return scoring(self.model, card.eval, card.classes, card.class_groups, conflicts)

    def _features(self, views: Views) -> list[Features]:
        for view, matrix in zip(self.model.views, views, strict=True):
            if matrix.shape[1] != view.width:
                raise InputError(
                    f"The input has {matrix.shape[1]:,} numbers for the view {view.name}, which "
                    f"takes {view.width:,}. Embed it with the model.layers that training had."
                )
        return [np.asarray(matrix, dtype=np.float32) for matrix in views]
