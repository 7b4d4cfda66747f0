"""Labels such as `NA` and `?`, which usually mean that there is none, but can also be a class."""

from collections import Counter
from dataclasses import replace

from cpjdot.data.domain import Domain, texts
from cpjdot.names import Caveat, is_missing, name_key
from cpjdot.settings.data import DataSettings

# A marker is no class if its share of the source is below this, and of the target far higher.
RARE_SHARE, FAR_MORE = 0.05, 4


def without_stray_markers(
    source: Domain, target: Domain, data: DataSettings
) -> tuple[Domain, Domain]:
    """Decide on the markers that the source has, and that so would be classes.

    A few in the source must not turn all unlabelled rows of the target into a class. A class map
    that names a marker makes it a class for certain.
    """
    declared = {name_key(name) for name in (data.class_map or {}).values() if name}
    in_target = _marker_shares(target)
    for key, (name, share) in _marker_shares(source).items():
        target_share = in_target.get(key, (name, 0))[1]
        if key in declared or target_share < 1.5 * share + RARE_SHARE:
            continue
        found = f"{name} labels {share:.1%} of the source and {target_share:.1%} of the target"
        declare = f"set data.class_map={{'{name}': '{name}'}}"
        if share < RARE_SHARE and target_share > FAR_MORE * share and not data.reads_as_released:
            source, target = _blanked(source, key), _blanked(target, key)
            text = f"{found}, so it is read as no label. If it is a class, {declare}."
        else:
            text = (
                f"{found}, and is read as a class. If it marks a missing label, the coverage is "
                f"wrong: leave those cells empty. If it is a class, {declare}."
            )
        target = target.noting(Caveat(text))
    return source, target


def _marker_shares(domain: Domain) -> dict[str, tuple[str, float]]:
    """Return each marker's spelling and its share of all rows, by its key."""
    shares: dict[str, tuple[str, float]] = {}
    for name, count in Counter(domain.labels[domain.has_label]).items():
        if is_missing(name):
            spelling, share = shares.get(name_key(name), (name, 0))
            shares[name_key(name)] = spelling, share + count / len(domain)
    return shares


def _blanked(domain: Domain, key: str) -> Domain:
    markers = {name for name in set(domain.labels) if name and name_key(name) == key}
    return replace(domain, labels=texts(None if n in markers else n for n in domain.labels))
