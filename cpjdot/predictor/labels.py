"""The labels and groups of new samples, read as the target's were, to recalibrate or to audit."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cpjdot.data.domain import Domain, Grouping, texts
from cpjdot.data.groups.subjects import ARGUMENT, gap_warnings, trusted_groups
from cpjdot.data.inputs import with_related_in_memory
from cpjdot.data.matching.class_maps import map_new_labels
from cpjdot.data.matching.classes import match_names, read_as_classes
from cpjdot.data.readers.label_batches import with_label_files
from cpjdot.data.splitting.draws import with_draws
from cpjdot.errors import InputError
from cpjdot.names import Alert, Caveat, listing
from cpjdot.predictor.folder import ModelCard
from cpjdot.predictor.inputs import NAME, as_samples, as_texts, log_alerts
from cpjdot.predictor.tables import reading_of
from cpjdot.settings.data import DataSettings


def with_model_labels(samples: Domain, card: ModelCard, data: DataSettings | None = None) -> Domain:
    """Apply the model's class maps, markers and rules for groups, unless that has been done.

    Labels that fit none of the model's classes stay as they are. `data` changes the stored rules.
    """
    if samples.has_model_labels:
        return samples
    data = reading_of(card, data)[0]
    samples = with_draws(with_label_files(samples, data, card.classes), data, card.classes)
    samples = map_new_labels(replace(samples, drawn=None) if data.random_labels else samples, data)
    samples = _with_trusted_groups(read_as_classes(samples, card.classes)[0], card, data)
    return replace(samples, has_model_labels=True)


def calibration_samples(
    inputs: Any, labels: ArrayLike | None, groups: ArrayLike | None, card: ModelCard
) -> Domain:
    """Read samples to calibrate on, so that each label is a class of the model, or None.

    `labels` and `groups` replace the input's own. If such labels are all the model's class names,
    no class map applies to them, with a warning where one would have changed them.
    """
    samples = read = as_samples(inputs, card)
    rules = card
    if labels is not None:
        given = _one_each("labels", labels, len(samples))
        samples = replace(samples, labels=given, has_model_labels=False)
        if not read_as_classes(samples, card.classes)[1]:
            samples = samples.noting(*_unapplied_maps(samples, card))
            unmapped = card.reading | {"class_map": None, "target_class_map": None}
            rules = card.model_copy(update={"reading": unmapped})
    if groups is not None:
        given = _one_each("groups", groups, len(samples))
        gaps = gap_warnings(ARGUMENT, given)
        samples = replace(samples, groups=given, grouping=Grouping(ignored=gaps))
    elif samples.name == NAME:
        samples = with_related_in_memory(samples, reading_of(card)[0])
    samples = with_model_labels(samples, rules)
    log_alerts(samples, since=read)
    if unknown := set(samples.labels) - {None, *card.classes}:
        raise InputError(
            f"{samples.name} has labels that the model does not know: {listing(sorted(unknown))}. "
            f"Use its class names: {listing(card.classes)}."
        )
    if not samples.has_label.any():
        raise InputError(f"{samples.name} has no labelled samples. Give labels to calibrate on.")
    return samples


def _unapplied_maps(samples: Domain, card: ModelCard) -> list[str]:
    """Warn of labels that name one class as they are, and another after the model's class maps."""
    names = texts(sorted(set(samples.labels[samples.has_label])))
    mapped = map_new_labels(Domain(samples.name, names, names), reading_of(card)[0])
    own = match_names([*names, *mapped.labels], card.classes)
    changed = [
        f"{name} to {other}"
        for name, other in zip(mapped.ids, mapped.labels, strict=True)
        if own.get(name) != own.get(other)
    ]
    if not changed:
        return []
    text = (
        "The labels are taken as the model's class names, though its class map turns "
        f"{listing(changed)}. If they are written as the target's were, the sets are wrong: map "
        "them first, or give them as the input's column `label`."
    )
    return [Alert(text)]


def _one_each(name: str, values: ArrayLike, rows: int) -> NDArray[np.object_]:
    if len(given := as_texts(values)) != rows:
        raise InputError(
            f"There are {len(given)} {name} for {rows} samples. Give one for each sample."
        )
    return given


def _with_trusted_groups(samples: Domain, card: ModelCard, data: DataSettings) -> Domain:
    groups, notices = trusted_groups(samples.name, samples.groups, samples.grouping)
    if samples.groups is None and card.grouped_by and data.group_by != "none":
        place = ARGUMENT if ARGUMENT in card.grouped_by else f"the column {card.grouped_by[0]}"
        text = (
            f"{samples.name} names no groups, but this model's samples were grouped by {place}. "
            "If some of them are related, the coverage is not guaranteed. Give their groups."
        )
        notices.append(Caveat(text))
    return replace(samples, groups=groups).noting(*notices)
