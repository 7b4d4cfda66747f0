"""A deployed model and new samples for it, as the commands open them."""

import logging
from collections.abc import Sequence

from cpjdot.data.checks.integrity import contrast_notices, verify_images
from cpjdot.data.domain import Domain
from cpjdot.data.images.levels import level_rule
from cpjdot.models.devices import choose_device
from cpjdot.names import Alert
from cpjdot.predictor import Predictor
from cpjdot.predictor.inputs import read_quietly
from cpjdot.predictor.labels import with_model_labels
from cpjdot.predictor.tables import read_input
from cpjdot.settings.data import DataSettings

logger = logging.getLogger(__name__)


def open_predictor(folder: str, trust: str | None, protect: Sequence[str] = ()) -> Predictor:
    return Predictor.load(folder, trust=trust, device=choose_device()).protecting(protect)


def read_new_samples(
    path: str, predictor: Predictor, data: DataSettings, *, with_labels: bool = False
) -> Domain:
    """Read an input, check every image before the first is predicted, and log the notices.

    `with_labels` also reads its labels and groups as the model read its target's.
    """
    samples = read_quietly(read_input(path, predictor.card, data), predictor.card)
    if with_labels:
        samples = with_model_labels(samples, predictor.card, data)
    if samples.features is None:
        predictor.check_trust()
        samples = verify_images(samples, skip_unreadable=data.skip_unreadable)
        samples = samples.noting(*contrast_notices(samples, level_rule(predictor.card.model)))
    for notice in samples.notices:
        logger.log(logging.WARNING if isinstance(notice, Alert) else logging.INFO, "%s", notice)
    return samples
