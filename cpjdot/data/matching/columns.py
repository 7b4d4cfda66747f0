"""Bringing several inputs to one kind of sample, with the same columns in the same order."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cpjdot.data.coding import Coding, fit_coding, has_gaps
from cpjdot.data.domain import Domain, Domains, concatenate, texts
from cpjdot.data.matching.side_columns import code_side
from cpjdot.data.provenance import differences
from cpjdot.errors import InputError
from cpjdot.names import counted, listing, name_key
from cpjdot.settings.data import DataSettings


def aligned(domains: Sequence[Domain]) -> list[Domain]:
    """All with the first one's numeric columns, and with the categorical ones that all have."""
    first = domains[0]
    for at, domain in enumerate(domains[1:], 1):
        for earlier in domains[:at]:
            _check_provenance(domain, earlier)
    domains = [first, *(_like(domain, first) for domain in domains[1:])]
    if len({None if own.layers is None else own.layers.shape[1] for own in domains}) > 1:
        notice = "The tables differ in model.layers, so their inner layers are not used."
        domains = [replace(own, layers=None) for own in (domains[0].noting(notice), *domains[1:])]
    common = first.category_names
    for domain in domains[1:]:
        own = set(map(name_key, domain.category_names))
        if lacking := [name for name in common if name_key(name) not in own]:
            notice = f"{domain.name} lacks the columns {listing(lacking)}, so they are not used."
            domains[0] = domains[0].noting(notice)
            common = tuple(name for name in common if name not in lacking)
    return [_with_categories(domain, common) for domain in domains]


def joined(domains: Sequence[Domain], prefixes: Sequence[str]) -> Domain:
    """The rows of all. If an id occurs twice, every id gets its input's prefix."""
    whole = concatenate(aligned(domains))
    if len(domains) == 1 or len(set(whole.ids)) == len(whole):
        return whole
    pairs = zip(prefixes, domains, strict=True)
    return replace(whole, ids=texts(f"{p}/{name}" for p, domain in pairs for name in domain.ids))


def coded(domains: Domains, data: DataSettings) -> Domains:
    """Turn categories, missing values and side columns into numbers, as fitted on the source."""
    domains = code_side(domains, data)
    source, target = domains.source, domains.target
    if source.features is None or target.features is None:
        return domains
    if not (source.category_names or has_gaps(source.features) or has_gaps(target.features)):
        return with_medians(domains) if source.feature_names else domains
    names = source.feature_names if source.feature_names is not None else target.feature_names
    coding = fit_coding(names or (), source.features, source.category_names, source.categories)
    if source.category_names:
        source = source.noting(
            f"These columns are categorical, and give a feature for each value: "
            f"{listing(source.category_names)}. Set data.categorical to choose otherwise."
        )
    if not data.reads_as_released:
        target = replace(target, categories=coding.respell(target.categories))
    return replace(
        domains, source=encoded(source, coding), target=encoded(target, coding), coding=coding
    )


def with_medians(domains: Domains) -> Domains:
    """Record the source's medians, since new samples may have gaps where these have none."""
    return replace(
        domains, medians=tuple(np.median(np.asarray(domains.source.features), 0).tolist())
    )


def encoded(domain: Domain, coding: Coding) -> Domain:
    """A domain that has the coding's columns in its order, as plain features."""
    numbers = np.asarray(domain.features)
    return replace(
        domain,
        features=coding.encode(numbers, domain.categories),
        feature_names=coding.feature_names,
        categories=None,
        category_names=(),
    ).noting(*coding.notices(domain.name, numbers, domain.categories))


def _with_categories(domain: Domain, names: tuple[str, ...]) -> Domain:
    if names and domain.categories is not None:
        own = list(map(name_key, domain.category_names))
        order = [own.index(name_key(name)) for name in names]
        return replace(domain, categories=domain.categories[:, order], category_names=names)
    return replace(domain, categories=None, category_names=())


def _like(domain: Domain, source: Domain) -> Domain:
    """The domain with the source's kind of sample, and its feature columns in the same order."""
    if source.features is None and domain.features is None:
        return domain
    if source.features is None or domain.features is None:
        images, features = (source, domain) if source.features is None else (domain, source)
        raise InputError(
            f"{images.name} holds images, and {features.name} holds features. Give the same kind "
            "for both; python -m pipelines.embed turns images into features."
        )
    if source.feature_names is not None and domain.feature_names is not None:
        order = _column_order(domain, source)
        in_order = domain.features if order == sorted(order) else domain.features.take(order, 1)
        return replace(domain, features=in_order, feature_names=source.feature_names)
    if domain.features.shape[1] != source.features.shape[1]:
        raise InputError(
            f"{source.name} has {counted(source.features.shape[1], 'feature')}, and {domain.name} "
            f"has {domain.features.shape[1]:,}. Make both with the same extractor."
        )
    return domain


def _check_provenance(domain: Domain, other: Domain) -> None:
    if unlike := differences(other.provenance, domain.provenance):
        raise InputError(
            f"{other.name} and {domain.name} were embedded differently, in {', '.join(unlike)}. "
            "Make both with the same model settings, and give these explicitly."
        )


def _column_order(domain: Domain, source: Domain) -> list[int]:
    own, wanted = list(domain.feature_names or ()), list(source.feature_names or ())
    keys, wanted_keys = own, wanted
    if set(own) != set(wanted):
        keys, wanted_keys = list(map(name_key, own)), list(map(name_key, wanted))
    position = {key: at for at, key in enumerate(keys)}
    if sorted(keys) == sorted(wanted_keys) and len(position) == len(keys):
        return [position[key] for key in wanted_keys]
    differences = [
        f"Only {side.name} has {listing(extra)}."
        for side, names, others in ((source, wanted, set(keys)), (domain, own, set(wanted_keys)))
        if (extra := [name for name in names if name_key(name) not in others])
    ]
    remedy = "Name the columns alike, or choose them with data.feature_columns."
    notices = [*source.notices, *domain.notices]
    raise InputError(" ".join(["The feature columns differ.", *differences, remedy, *notices]))
