"""Matching classes by name, and which classes conflict."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import product

import numpy as np
from numpy.typing import NDArray

from cpjdot.data.domain import Domain, Domains, blanks, texts
from cpjdot.data.limits import MOST_CLASSES, check_classes
from cpjdot.data.matching.diagnoses import CLASS_GROUPS
from cpjdot.data.matching.markers import without_stray_markers
from cpjdot.errors import InputError
from cpjdot.names import Alert, Caveat, counted, is_missing, listing, name_key, natural_order, tally
from cpjdot.settings.data import DataSettings

_STRAY_MARKS = "_.,;:!?*'\"`"
_WHOLE = r"-?[0-9]{1,18}"
HOW_TO_LABEL = "Give it a folder for each class, or a column named label or by data.label_column"
_NO_TARGET_LABELS = (
    "The target {} has no labels, and calibration needs some. To draw a random sample and label "
    "it, run `cpjdot label` with the same --source and --target, and --labels labels.csv. Then add "
    f"that --labels here. Does it have labels already? {HOW_TO_LABEL}."
)


def match_names(names: Iterable[str], classes: Sequence[str]) -> dict[str, str]:
    """Each name's class: the same name, or else the only one alike but for case, spacing or
    leading zeros."""
    matches: dict[str, str] = {}
    names = set(names)
    for key in (_unpadded, name_key, _composed):  # a closer match replaces a looser one
        by_key: dict[str, list[str]] = {}
        for name in classes:
            by_key.setdefault(key(name), []).append(name)
        matches |= {n: alike[0] for n in names if len(alike := by_key.get(key(n), [])) == 1}
    return matches


def match_classes(
    source: Domain, target: Domain, data: DataSettings, *, needs_labels: bool = True
) -> Domains:
    """The source names the classes. Samples that cannot be given one are counted and left out."""
    source, target = without_stray_markers(source, target, data)
    source = _labelled_source(source)
    names = set(source.labels)
    most = data.max_classes or (MOST_CLASSES if data.reads_as_released else None)
    check_classes(source.name, names, len(source), most)
    classes = tuple(sorted(names, key=natural_order))
    target = _numbered_like(target, source.class_numbers)
    if len(classes) < 2:
        raise InputError(
            f"The source {source.name} has only the class {classes[0]}, and needs two or more. "
            f"{HOW_TO_LABEL}."
        )
    source = source.noting(*class_doubts(source.name, classes))
    given = set(target.labels) - {None}
    if match_names(given, classes) or not all(map(is_missing, given)):
        return Domains(classes, source, _relabelled(target, classes))
    if needs_labels:
        raise InputError(" ".join([_NO_TARGET_LABELS.format(target.name), *target.notices]))
    return Domains(classes, source, replace(target, labels=blanks(len(target))))


def read_as_classes(domain: Domain, classes: Sequence[str]) -> tuple[Domain, set[str]]:
    """Spell each label as its class, and blank the markers for no label that are no class.

    Also return the labels that fit no class, which stay as they are.
    """
    given = set(domain.labels) - {None}
    matches = match_names(given, classes) | {name: name for name in given.intersection(classes)}
    missing = set(filter(is_missing, given - matches.keys()))
    notices = []
    if respelt := sorted(f"{name} as {own}" for name, own in matches.items() if name != own):
        notices.append(f"{domain.name}: read the labels {listing(respelt)}.")
    if missing:
        notices.append(f"{domain.name}: read {listing(sorted(missing))} as no label.")
    labels = texts(None if name in missing else matches.get(name, name) for name in domain.labels)
    return replace(domain, labels=labels).noting(*notices), given - matches.keys() - missing


def class_structure(
    classes: Sequence[str], data: DataSettings
) -> tuple[dict[str, list[str]], NDArray[np.bool_] | None]:
    """The groups of classes, and the symmetric matrix of conflicts, or None if there are none.

    Classes conflict if they lie in different groups or are paired in `data.conflicts`. With
    neither setting, HAM10000's classes are grouped as benign and malignant.
    """
    if data.class_groups is None and data.conflicts is None:
        groups = _skin_groups(classes)
    else:
        groups = _checked_groups(data.class_groups or {}, classes)
    pairs = [_known(pair, classes, "data.conflicts") for pair in data.conflicts or ()]
    for first, second in pairs:
        if first == second:
            raise InputError(f"data.conflicts pairs {first} with itself. Name two classes.")
    for one, other in product(groups, groups):
        if one != other:
            pairs += map(list, product(groups[one], groups[other]))
    if not pairs:
        return groups, None
    index = {name: at for at, name in enumerate(classes)}
    conflicts = np.zeros((len(classes), len(classes)), dtype=bool)
    conflicts[[index[first] for first, _ in pairs], [index[second] for _, second in pairs]] = True
    return groups, conflicts | conflicts.T


def _composed(name: str) -> str:
    return unicodedata.normalize("NFC", name)


def _unpadded(name: str) -> str:
    return re.sub(r"^0+(?=[0-9]+$)", "", name_key(name))


def _labelled_source(source: Domain) -> Domain:
    labelled = source.has_label
    if not labelled.any():
        raise InputError(no_labels("source", source))
    if not labelled.all():
        source = source.take(labelled).noting(
            f"{source.name}: left out {counted((~labelled).sum(), 'source sample')} without a "
            f"label: {listing(source.ids[~labelled])}."
        )
    if source.splits is not None:
        source = source.noting(f"{source.name}: the source is not split, so all of it is used.")
    return replace(source, labels=texts(map(_composed, source.labels)), splits=None)


def no_labels(role: str, domain: Domain) -> str:
    return " ".join([f"The {role} {domain.name} has no labels. {HOW_TO_LABEL}.", *domain.notices])


def class_doubts(name: str, classes: Sequence[str]) -> list[str]:
    """Name the classes that look like slips: another spelling of a class, or a marker."""
    keys = [name_key(label).strip(_STRAY_MARKS) for label in classes]
    counts = Counter(keys)
    notices: list[str] = []
    if alike := [label for label, key in zip(classes, keys, strict=True) if counts[key] > 1]:
        text = (
            f"{name}: these classes differ only in case, spacing or punctuation, and are kept "
            f"apart: {listing(map(repr, alike))}. If they are the same, spell them the same."
        )
        notices.append(Alert(text))
    if missing := list(filter(is_missing, classes)):
        notices.append(
            f"{name}: {listing(missing)} is taken for a class. If it marks a missing label, "
            "leave those cells empty."
        )
    return notices


def _numbered_like(target: Domain, names: Sequence[str]) -> Domain:
    """Read a target's bare class numbers by the `names` that the source stores for its own."""
    given = set(target.labels) - {None}
    numbering = {str(number): name for number, name in enumerate(names)}
    numbers = match_names(given, list(numbering))
    if target.class_numbers or not numbers or match_names(given, names):
        return target
    labels = texts(numbering[numbers[n]] if n in numbers else n for n in target.labels)
    pairs = listing(f"{number} as {name}" for number, name in numbering.items())
    return replace(target, labels=labels).noting(
        f"{target.name}: read its class numbers as the source's: {pairs}."
    )


def _relabelled(target: Domain, classes: Sequence[str]) -> Domain:
    given = target.labels[target.has_label]
    target, unknown = read_as_classes(target, classes)
    if not (found := set(target.labels) - unknown - {None}):
        raise InputError(
            f"The target {target.name} has none of the source's classes. It has {tally(given)}, "
            f"and the source has {listing(classes)}. Classes match by name: check the paths, or "
            "map them with --set 'data.target_class_map={TARGET_NAME: SOURCE_NAME, ...}'."
        )
    notices: list[str] = []
    if unknown:
        text = (
            f"{target.name}: left out the samples of classes that the source lacks: "
            f"{tally(name for name in given if name in unknown)}. No set will hold those classes, "
            "and coverage does not count them. If they are other names for the source's classes, "
            "set data.target_class_map."
        )
        notices.append(Caveat(text))
        notices += _shifted(target.name, found | unknown, classes)
    if absent := [name for name in classes if name not in found]:
        notices.append(f"{target.name} has no labelled samples of {listing(absent)}.")
    kept = np.fromiter((name not in unknown for name in target.labels), bool, len(target))
    return target.take(kept).noting(*notices)


def _shifted(name: str, labels: set[str], classes: Sequence[str]) -> list[str]:
    """A caveat if the labels would all be classes, had they been counted from one more or less."""
    numbers = {
        n: int(name_key(n)) for n in (*labels, *classes) if re.fullmatch(_WHOLE, name_key(n))
    }
    if len(numbers) < len({*labels, *classes}):
        return []
    own = {numbers[known]: known for known in classes}
    ordered = sorted(labels, key=numbers.__getitem__)
    for shift in (-1, 1):
        if all(numbers[label] + shift in own for label in labels):
            pairs = ", ".join(f"{numbers[n]}: {own[numbers[n] + shift]}" for n in ordered)
            text = (
                f"The numbering of the classes may be shifted by one: {name} has {ordered[0]} to "
                f"{ordered[-1]}, and the source {own[min(own)]} to {own[max(own)]}. If so, every "
                "target label names the wrong class. "
                f"Add --set 'data.target_class_map={{{pairs}}}'."
            )
            return [Caveat(text)]
    return []


def _skin_groups(classes: Sequence[str]) -> dict[str, list[str]]:
    groups = {
        group: [name for name in classes if name_key(name) in members]
        for group, members in CLASS_GROUPS.items()
    }
    is_skin = sum(map(len, groups.values())) == len(classes) and all(groups.values())
    return groups if is_skin else {}


def _checked_groups(given: dict[str, list[str]], classes: Sequence[str]) -> dict[str, list[str]]:
    groups = {name: _known(group, classes, "data.class_groups") for name, group in given.items()}
    homes: dict[str, str] = {}
    for group, members in groups.items():
        for name in members:
            if homes.setdefault(name, group) != group:
                raise InputError(
                    f"data.class_groups puts {name} in both {homes[name]} and {group}. Keep one, "
                    "or list pairs of classes in data.conflicts."
                )
    return groups


def _known(names: Sequence[str], classes: Sequence[str], setting: str) -> list[str]:
    matches = match_names(names, classes)
    if unknown := [name for name in names if name not in matches]:
        raise InputError(
            f"{setting} names {listing(unknown)}, which the data has no class for. "
            f"Choose from {listing(classes)}."
        )
    return [matches[name] for name in names]
