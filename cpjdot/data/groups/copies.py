"""Identical and altered copies: grouping them, and reporting those that lie in two parts."""

import hashlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.cluster.hierarchy import DisjointSet

from cpjdot.data.domain import Domain, Domains, Grouping, Texts, blanks, texts
from cpjdot.names import Caveat, counted, listing

DIGEST_BYTES = 16
# How many distinct rows show whether a table's rows could be equal by chance.
PROBED_ROWS = 2000
# A sample that recurs this often, and this many times more often than the average one, is a common
# value such as a blank record. New samples will have it too, so it must keep its weight.
COMMON_ROWS = 5
# Roboflow adds this to the name of each version of a photo.
_ALTERED = re.compile(r"([^/\\]+)\.rf\.[0-9a-zA-Z]{20,32}(\.\w+)?$")


def digest(*contents: bytes) -> bytes:
    hashed = hashlib.sha256()
    for content in contents:
        hashed.update(content)
    return hashed.digest()[:DIGEST_BYTES]


def row_digests(features: NDArray[np.float32]) -> NDArray[np.void]:
    return np.fromiter((digest(row.tobytes()) for row in features), f"V{DIGEST_BYTES}")


def group_copies(target: Domain) -> Domain:
    """The target with identical samples, and so their groups, joined into one group."""
    if target.digests is None and target.features is not None:
        target = replace(target, digests=row_digests(target.features))
    if target.digests is None or not (sets := _equal_rows(target.digests)):
        return target
    if _could_be_chance(target):
        return target
    sets = _without_common(sets, len(target))

    old = blanks(len(target)) if target.groups is None else target.groups
    joined = [rows for rows in sets if old[rows[0]] is None or len(set(old[rows])) > 1]
    if not joined:
        return target
    groups = _join(old, {f"copies of {min(target.ids[rows])}": rows for rows in joined})
    return replace(target, groups=groups).noting(
        f"{target.name} holds {counted(len(joined), 'set')} of identical samples, and each stays "
        f"in one part: {listing(' = '.join(target.ids[rows[:2]]) for rows in joined)}. If they are "
        "independent samples that happen to be equal, set data.group_copies=false."
    )


def group_altered_copies(domain: Domain) -> Domain:
    """Join the versions that Roboflow made of one photo, and so their groups, into one group.

    Different photos can have had the same name, so versions must also have the same label.
    """
    names = domain.ids if domain.paths is None else domain.paths
    versions: dict[str, list[int]] = {}
    for row, (name, label) in enumerate(zip(names, domain.labels, strict=True)):
        name = name if isinstance(name, str) else domain.ids[row]
        if ".rf." in name and (match := _ALTERED.search(name)):
            versions.setdefault(f"{match[1]} ({label or 'no label'})", []).append(row)
    if not (sets := {name: np.array(rows) for name, rows in versions.items() if len(rows) > 1}):
        return domain
    grouping, old = domain.grouping, domain.groups
    if old is None:
        grouping = Grouping("their original photo", guessed=True, ignored=grouping.ignored)
    groups = _join(blanks(len(domain)) if old is None else old, sets)
    return replace(domain, groups=groups, grouping=grouping).noting(
        f"{domain.name} holds several altered versions of {counted(len(sets), 'photo')}, as its "
        "file names show. Each photo's versions count as one group."
    )


def _join(groups: Texts, sets: Mapping[str, NDArray[np.intp]]) -> Texts:
    """Make one group of each set of rows and of all groups that it touches.

    It takes the first of their names, or the set's own if none of its rows has a group.
    """
    groups, linked = groups.copy(), DisjointSet()
    for own, rows in sets.items():
        names = sorted(set(groups[rows]) - {None}) or [own]
        for name in names:
            linked.add(name)
            linked.merge(names[0], name)
        groups[rows] = names[0]
    firsts = {name: first for same in linked.subsets() for first in [min(same)] for name in same}
    return texts(firsts.get(name, name) for name in groups)


def copies_of_source(domains: Domains) -> NDArray[np.bool_]:
    """Which of the target's samples the source has too, other than by chance."""
    source, target = domains.source, domains.target
    copies = np.zeros(len(target), dtype=bool)
    if source.digests is None or target.digests is None:
        return copies
    digests = np.concatenate([target.digests, source.digests])
    sets = [rows for rows in _equal_rows(digests) if rows[0] < len(target) <= rows[-1]]
    if sets and not _could_be_chance(target):
        for rows in _without_common(sets, len(digests)):
            copies[rows[rows < len(target)]] = True
    return copies


def copy_notices(domains: Domains, rows: Mapping[str, Sequence[int]]) -> list[str]:
    """Notices of identical samples in two parts or two classes. `rows` is the target's split."""
    source, target = domains.source, domains.target
    if source.digests is None or target.digests is None:
        return []
    if not (sets := _equal_rows(np.concatenate([source.digests, target.digests]))):
        return []
    if _could_be_chance(target):
        return [
            f"{counted(sum(map(len, sets)), 'row')} equal another. The features take so few values "
            "that this can be chance, so they count as separate samples. If they are copies, "
            "remove them or give them one group."
        ]
    order = ["source", *rows]
    part_of = np.full(len(source) + len(target), -1)
    part_of[: len(source)] = 0
    # A transductive pool repeats the evaluated rows by design, so their own part comes last.
    for part in sorted(rows, key="unlabeled".__ne__):
        part_of[np.array(rows[part], dtype=int) + len(source)] = order.index(part)
    ids = np.concatenate([source.ids, target.ids])
    labels = np.concatenate([source.labels, target.labels])

    pairs: dict[tuple[int, int], list[str]] = {}
    disputed = []
    for members in sets:
        first_seen: dict[int, str] = {}
        for row in sorted(members[part_of[members] >= 0], key=part_of.__getitem__):
            for other, name in first_seen.items():
                if other != part_of[row]:
                    pairs.setdefault((other, part_of[row]), []).append(f"{name} = {ids[row]}")
            first_seen.setdefault(part_of[row], ids[row])
        by_label = {labels[row]: ids[row] for row in members if labels[row] is not None}
        if len(by_label) > 1:
            disputed.append(" = ".join(f"{name} ({label})" for label, name in by_label.items()))

    kind = "feature row" if source.paths is None else "image"
    notices = []
    for (one, other), copies in sorted(pairs.items()):
        text = (
            f"Identical in {order[one]} and {order[other]}: {counted(len(copies), kind)}: "
            f"{listing(copies)}."
        )
        risk = " Copies flatter the measured coverage. Remove them."
        notices.append(Caveat(text + risk) if order[other] == "heldout" else text)
    if disputed:
        notices.append(
            f"The same {kind} has different labels in {counted(len(disputed), 'case')}: "
            f"{listing(disputed)}. Check those labels."
        )
    return notices


def _equal_rows(digests: NDArray[np.void]) -> list[NDArray[np.intp]]:
    """The rows of each digest that occurs more than once, in the order of their first rows."""
    keys = np.ascontiguousarray(digests).view(np.uint64)[::2]
    _, codes, counts = np.unique(keys, return_inverse=True, return_counts=True)
    repeated = np.flatnonzero(counts[codes] > 1)
    if not len(repeated):
        return []
    repeated = repeated[np.argsort(codes[repeated], kind="stable")]
    return sorted(np.split(repeated, counts[counts > 1].cumsum()[:-1]), key=lambda rows: rows[0])


def _without_common(sets: list[NDArray[np.intp]], rows: int) -> list[NDArray[np.intp]]:
    """Leave out the sets that are a common value, and so hold at least 1% of all `rows`."""
    average = rows / (rows - sum(len(members) - 1 for members in sets))
    return [members for members in sets if len(members) < max(COMMON_ROWS * average, rows / 100)]


def _could_be_chance(domain: Domain) -> bool:
    return domain.paths is None and domain.features is not None and could_be_chance(domain.features)


def could_be_chance(features: NDArray[np.float32]) -> bool:
    """Whether unrelated samples could have equal features, as in a table of yes/no answers.

    Grouping those would weigh a common answer like a rare one, and so spoil the guarantee. If
    either half of the columns tells the distinct rows apart, all of them do not agree by chance.
    """
    probed = features[:: len(features) // PROBED_ROWS + 1]
    rows = probed[np.unique(row_digests(probed), return_index=True)[1]]
    if len(rows) <= 2:  # one yes/no answer, which each of its coded columns repeats
        return True
    # Each half gets its share of the columns with many values.
    variety = np.argsort((np.diff(np.sort(rows[:200], axis=0), axis=0) != 0).sum(0), kind="stable")
    halves = rows[:, variety[::2]], rows[:, variety[1::2]]
    return any(len({row.tobytes() for row in half}) < 0.99 * len(rows) for half in halves)
