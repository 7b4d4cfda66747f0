"""Calibrate a predictor's parts on new labels, but not on samples that they have learnt from."""

import logging
from itertools import accumulate, compress, pairwise

import numpy as np
import torch
from numpy.typing import NDArray

from cpjdot.conformal.audit import overrepresented_class
from cpjdot.data.checks.sampling import draw_caveats
from cpjdot.data.domain import Domain, is_given
from cpjdot.data.splitting.draws import with_roles
from cpjdot.errors import InputError
from cpjdot.names import Caveat, counted
from cpjdot.predictor.folder import ModelCard
from cpjdot.predictor.layouts import Parts, describe_representations
from cpjdot.predictor.prediction import check_finite
from cpjdot.predictor.seen import Seen, sample_keys

logger = logging.getLogger(__name__)


def recalibrate_parts(
    card: ModelCard, parts: Parts, samples: Domain, *, add: bool
) -> tuple[ModelCard, Parts]:
    """Calibrate on the labelled samples, beside the present ones with `add`, and else alone."""
    samples, caveats = _random_labels(samples, parts, card)
    card = card.model_copy(update={"caveats": card.caveats + caveats})
    index = {name: at for at, name in enumerate(card.classes)}
    labels = np.array([index[name] for name in samples.labels], dtype=np.int64)
    keys = sample_keys(samples)
    usable = _usable_rows(samples, keys, parts.seen, add=add)
    samples, labels, keys = samples.take(usable.numpy()), labels[usable.numpy()], keys[usable]
    if add:
        _check_mix(samples.name, labels, parts.head.labels, card)
    if add and samples.groups is not None:
        logger.warning(
            "A model does not store group names. Coverage holds only if none of these groups, such "
            "as patients, already calibrates it."
        )
    by_representation = [own.views(samples) for own in parts.representations]
    views = [view for own in by_representation for view in own]
    check_finite(samples, np.isfinite(parts.head.probabilities(views, card).sum(1)))
    done = parts.head.recalibrated(views, samples, labels, card, add=add)

    calibrating = keys[list(done.calibrating)]
    if shaped := int(torch.isin(calibrating, parts.seen.shaped).sum()):
        logger.warning(
            "The model was adapted to, or chosen with, %s of these samples, so coverage is not "
            "guaranteed. Give new samples, or train again with these labels.",
            shaped,
        )
    representations = parts.representations
    if (kept := done.kept_views) is not None and len(kept) < len(views):
        spans = pairwise(accumulate(map(len, by_representation), initial=0))
        representations = tuple(
            own
            for own, (first, end) in zip(representations, spans, strict=True)
            if any(first <= view < end for view in kept)
        )
        card = describe_representations(card, representations, views[kept[0]].shape[1])
    seen = parts.seen.recalibrated(keys[list(done.training)], calibrating, add=add)
    calibration_seen = bool(shaped) or (add and parts.calibration_seen)
    return card, Parts(representations, done.head, seen, calibration_seen)


def _random_labels(samples: Domain, parts: Parts, card: ModelCard) -> tuple[Domain, int]:
    """Return the labelled samples that may calibrate, and count the doubts that they are random.

    A recorded draw decides which may. Unlabelled samples serve to test those against.
    """
    said, tested = len(samples.notices), samples
    if samples.drawn is not None:
        extra_classes = set(compress(card.classes, card.strata.takes_extra_cases))
        samples = with_roles(samples, extra_classes)[0]
        if samples.splits is not None:
            samples = samples.take(~is_given(samples.splits))
        tested = samples.take(np.asarray(samples.drawn) | ~samples.has_label)

    def describe(some: Domain) -> tuple[NDArray, NDArray]:
        views = [view for own in parts.representations for view in own.views(some)]
        probabilities = parts.head.without_calibration_training().probabilities(views, card)
        check_finite(some, np.isfinite(probabilities.sum(1)))
        return np.hstack(views) if some.features is None else some.features, probabilities

    samples = samples.noting(*draw_caveats(tested, describe))
    for notice in samples.notices[said:]:
        logger.warning("%s", notice)
    caveats = sum(isinstance(notice, Caveat) for notice in samples.notices)
    return samples.take(samples.has_label), caveats


def _check_mix(name: str, new: NDArray[np.int64], old: NDArray[np.int64], card: ModelCard) -> None:
    """Refuse additions that were plainly picked by class, unless such a class calibrates alone."""
    if (label := overrepresented_class(new, old, card.strata)) is not None:
        own = card.classes[label]
        raise InputError(
            f"{name} has {(new == label).sum():,} of {len(new):,} labels in class {own}, and the "
            f"calibration samples have {(old == label).sum():,} of {len(old):,}. They are not two "
            "random samples of the same data, so adding them would void the guarantee. If these "
            f"cases were collected on purpose, protect that class (--protect {own}). If the data "
            "has changed, recalibrate on a random sample without adding."
        )


def _usable_rows(samples: Domain, keys: torch.Tensor, seen: Seen, *, add: bool) -> torch.Tensor:
    """Mark the samples that have not trained the model, nor calibrate it already if they `add`."""
    if not seen.is_recorded:
        logger.warning(
            "This model cannot recognise the samples that it learnt from. Coverage holds only if "
            "none of them is among these."
        )
    trained = torch.isin(keys, seen.trained)
    present = torch.isin(keys, seen.calibrating) & ~trained & add
    if (trained | present).all():
        use = "is already trained or calibrated" if present.any() else "trained"
        raise InputError(f"{samples.name}: the model {use} on all of these. Give new samples.")
    for rows, use in ((trained, "trained"), (present, "calibrated")):
        if count := int(rows.sum()):
            logger.warning(
                "Left out %s that the model has already %s on.", counted(count, "sample"), use
            )
    return ~(trained | present)
