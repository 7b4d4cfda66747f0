"""Identical samples: grouping the target's, and reporting those that still lie in two parts."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cpjdot.data.domain import Domain, Domains, blanks, texts
from cpjdot.names import Caveat, counted, listing

DIGEST_BYTES = 16
# How many distinct rows show whether a table's rows could be equal by chance.
PROBED_ROWS = 2000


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

    groups = blanks(len(target)) if target.groups is None else target.groups.copy()
    merged: dict[str, str] = {}

    def root(name: str) -> str:
        while name in merged:
            merged[name] = merged.get(merged[name], merged[name])  # halves the path
            name = merged[name]
        return name

    joined = [rows for rows in sets if groups[rows[0]] is None or len(set(groups[rows])) > 1]
    for rows in joined:
        names = {root(name) for name in groups[rows] if name is not None}
        first, *others = sorted(names) or [f"copies of {min(target.ids[rows])}"]
        merged.update(dict.fromkeys(others, first))
        groups[rows] = texts(name or first for name in groups[rows])
    if not joined:
        return target
    return replace(target, groups=texts(name and root(name) for name in groups)).noting(
        f"{target.name} holds {counted(len(joined), 'set')} of identical samples, and each stays "
        f"in one part: {listing(' = '.join(target.ids[rows[:2]]) for rows in joined)}. If they are "
        "independent samples that happen to be equal, set data.group_copies=false."
    )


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


def _could_be_chance(domain: Domain) -> bool:
    """Whether unrelated samples could have equal features, as in a table of yes/no answers.

    Grouping those would weigh a common answer like a rare one, and so spoil the guarantee. If
    either half of the columns tells the distinct rows apart, all of them do not agree by chance.
    """
    if domain.paths is not None or domain.features is None or domain.digests is None:
        return False
    keys = np.ascontiguousarray(domain.digests).view(np.uint64)[::2]
    rows = domain.features[np.unique(keys, return_index=True)[1][:PROBED_ROWS]]
    halves = np.array_split(rows, 2, axis=1)
    return any(len({row.tobytes() for row in half}) < 0.99 * len(rows) for half in halves)
