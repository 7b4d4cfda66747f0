"""Renaming and merging classes, as `data.class_map` and `data.target_class_map` ask."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from cpjdot.data.domain import Domain, texts
from cpjdot.data.matching.classes import match_names
from cpjdot.errors import InputError
from cpjdot.names import listing, natural_order, tally
from cpjdot.settings.data import DataSettings


def map_classes(source: Domain, target: Domain, data: DataSettings) -> tuple[Domain, Domain]:
    """The target's own map comes first, and then the one for both."""
    if data.target_class_map:
        (target,) = _mapped([target], data.target_class_map, "data.target_class_map")
    if data.class_map:
        source, target = _mapped([source, target], data.class_map, "data.class_map")
    return source, target


def map_new_labels(samples: Domain, data: DataSettings) -> Domain:
    """Apply both maps as to a target. New samples need not have every label that the maps name."""
    for setting in ("target_class_map", "class_map"):
        samples = _renamed(samples, getattr(data, setting) or {}, f"data.{setting}")
    return samples


def _mapped(domains: list[Domain], names: Mapping[str, str | None], setting: str) -> list[Domain]:
    labels = {label for domain in domains for label in domain.labels if label is not None}
    keys = set(match_names(labels, list(names)).values())
    if unused := [name for name in names if name not in keys]:
        raise InputError(
            f"{setting} names {listing(unused)}, which no sample has for a label. Choose from "
            f"{listing(sorted(labels, key=natural_order))}."
        )
    return [_renamed(domain, names, setting) for domain in domains]


def _renamed(domain: Domain, names: Mapping[str, str | None], setting: str) -> Domain:
    keys = match_names(domain.labels[domain.has_label], list(names))
    renamed = {label: names[key] for label, key in keys.items()}
    dropped = {label for label, name in renamed.items() if name is None}
    gone = np.fromiter((label in dropped for label in domain.labels), bool, len(domain))
    if gone.any():
        notice = f"{domain.name}: {setting} leaves out {tally(domain.labels[gone])}."
        domain = domain.take(~gone).noting(notice)
    return replace(domain, labels=texts(renamed.get(n, n) for n in domain.labels))
