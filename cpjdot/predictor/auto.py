"""The deployed model of `--config auto`: frozen backbones, if any, and closed-form heads."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cpjdot.auto.fit import adapted_pool, scoring, with_labels
from cpjdot.auto.model import AutoModel, Features
from cpjdot.conformal.full import Score
from cpjdot.data.domain import Domain, texts
from cpjdot.data.groups.copies import group_copies
from cpjdot.data.samples import Task
from cpjdot.data.splitting.every_label import calibration_trains, divide_labels, shuffled_groups
from cpjdot.errors import InputError
from cpjdot.files.nested import from_tensors, to_tensors
from cpjdot.models.classifier import Architecture
from cpjdot.names import counted
from cpjdot.predictor.encoder import FrozenEncoder, check_trust
from cpjdot.predictor.folder import ModelCard, new_card
from cpjdot.predictor.prediction import Prediction, check_finite
from cpjdot.predictor.seen import Seen, sample_keys
from cpjdot.settings import Settings

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False, repr=False)
class AutoSets:
    """`encoders` has a backbone for each of the model's views, or none if it takes no images."""

    card: ModelCard
    model: AutoModel
    encoders: tuple[FrozenEncoder, ...]
    seen: Seen
    calibration_seen: bool = False

    @classmethod
    def new(cls, model: AutoModel, task: Task, settings: Sequence[Settings]) -> Self:
        """`settings` has those of each view."""
        encoders: tuple[FrozenEncoder, ...] = ()
        if task.source.paths is not None:
            encoders = tuple(FrozenEncoder.new(own.model, task) for own in settings)
        architecture = Architecture(model.views[0].width, len(task.classes), None)
        card = new_card(settings[0], task, architecture, temperature=1)
        pool = adapted_pool(task, settings[0].seed)
        seen = Seen.of([task.source, task.labeled], pool, task.validation)
        return cls(_describing(card, model, encoders), model, encoders, seen)

    @classmethod
    def stored(
        cls, card: ModelCard, tensors: dict[str, Tensor], trust: str | None, device: torch.device
    ) -> Self:
        first = {"model": card.model.model_dump(), "backbone_config": card.backbone_config}
        encoders = []
        for at, description in enumerate([first, *card.more_backbones] * card.takes_images):
            prefix = f"backbones.{at}."
            own = {k.removeprefix(prefix): v for k, v in tensors.items() if k.startswith(prefix)}
            encoders.append(FrozenEncoder.from_description(description, own, trust, device))
        model = from_tensors(AutoModel, tensors, "auto", device)
        seen = from_tensors(Seen, tensors, "seen", torch.device("cpu"))
        return cls(card, model, tuple(encoders), seen, bool(tensors["calibration.seen"]))

    def tensors(self) -> dict[str, Tensor]:
        backbones = {
            f"backbones.{at}.{name}": tensor
            for at, encoder in enumerate(self.encoders)
            for name, tensor in encoder.tensors.items()
        }
        flag = {"calibration.seen": torch.tensor(self.calibration_seen)}
        return to_tensors(self.model, "auto") | to_tensors(self.seen, "seen") | backbones | flag

    @property
    def calibration_labels(self) -> NDArray[np.int64]:
        return self.model.labels.cpu().numpy()

    @property
    def reference_probabilities(self) -> NDArray[np.float64]:
        return self.model.rank_own_rows(*self._scoring()).probabilities

    def check_trust(self) -> None:
        for encoder in self.encoders:
            check_trust(encoder.settings, encoder.trust)

    def probabilities(self, samples: Domain) -> NDArray[np.float64]:
        probabilities = self.model.probabilities(self._features(samples))
        check_finite(samples, np.isfinite(probabilities.sum(1)))
        return probabilities

    def predict(
        self, samples: Domain, alpha: float, confidence: float | None, *, never_empty: bool
    ) -> Prediction:
        if confidence is not None and self.model.full:
            raise InputError(
                "This model trains on the labels that calibrate it, and a confidence is proved "
                "only for one that does not. Train again with --set eval.confidence="
                f"{confidence:g}."
            )
        ranks = self.model.rank(self._features(samples), *self._scoring())
        check_finite(samples, np.isfinite(ranks.probabilities.sum(1)))
        if notice := self.seen.notice(samples):
            logger.warning("%s", notice)
        mask = ranks.sets(self.card.strata.class_alphas(alpha), confidence, never_empty=never_empty)
        classes = self.card.classes
        return Prediction(samples.ids, classes, alpha, ranks.probabilities, mask, ranks.p_values)

    def recalibrated(self, samples: Domain, labels: NDArray[np.int64]) -> Self:
        """The earlier calibration rows go, since some of them may be among these."""
        card, keys = self.card, sample_keys(samples)
        fresh = ~torch.isin(keys, self.seen.trained).numpy()
        if not fresh.any():
            raise InputError(
                f"{samples.name}: the model trained on all of these. Give new samples."
            )
        if not fresh.all():
            trained_on = counted((~fresh).sum(), "sample")
            logger.warning("Left out %s that the model has already trained on.", trained_on)
        samples, labels, keys = samples.take(fresh), labels[fresh], keys[torch.from_numpy(fresh)]
        features = self._features(samples)
        ids = texts(map(str, range(len(samples))))  # the input's own may repeat
        related = group_copies(replace(samples, ids=ids, features=features[0], digests=None))
        calibrating, training = divide_labels(
            shuffled_groups(related, card.seed), len(card.classes), card.eval
        )
        parts = [[row for rows in training for row in rows], [rows[0] for rows in calibrating]]
        trained, calibrated = (([own[rows] for own in features], labels[rows]) for rows in parts)
        full = calibration_trains(sum(map(len, parts)), len(card.classes), card.eval)
        fitted = with_labels(self.model, trained, calibrated, full=full, seed=card.seed)
        if pooled := int(torch.isin(keys[parts[1]], self.seen.pool).sum()):
            logger.warning(
                "The model adapted to %s of these in its pool, so coverage is not guaranteed. "
                "Train again with their labels.",
                pooled,
            )
        encoders = tuple(self.encoders[at] for at in fitted.kept if self.encoders)
        seen = self.seen.recalibrated(keys[parts[0]], keys[parts[1]])
        card = _describing(card, fitted.model, encoders)
        return type(self)(card, fitted.model, encoders, seen, calibration_seen=bool(pooled))

    def _scoring(self) -> tuple[Score, NDArray[np.bool_]]:
        card = self.card
        conflicts = None if card.conflicts is None else np.array(card.conflicts)
        return scoring(self.model, card.eval, card.classes, card.class_groups, conflicts)

    def _features(self, samples: Domain) -> list[Features]:
        if not len(samples):
            return [np.empty((0, view.width), dtype=np.float32) for view in self.model.views]
        if samples.features is None:
            return [own.features(np.asarray(samples.paths).tolist()) for own in self.encoders]
        return [samples.features]


def _describing(card: ModelCard, model: AutoModel, encoders: Sequence[FrozenEncoder]) -> ModelCard:
    """The card, with these backbones. One table of features cannot stand in for several."""
    if not encoders:
        return card
    first, *others = encoders
    changes = {
        "model": first.settings,
        "backbone_config": first.config,
        "more_backbones": tuple(other.description for other in others),
        "takes_features": not others,
        "architecture": replace(card.architecture, width=model.views[0].width),
    }
    return card.model_copy(update=changes)
