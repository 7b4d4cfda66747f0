"""The four-way split of a target, which never cuts through a group.

Groups queue in an order that depends only on a seed and on their names. The order of a file's rows
is therefore irrelevant, and so is the version of any random generator.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Final

import numpy as np

from cpjdot.data.domain import Domain, blanks, is_given, split_name
from cpjdot.errors import InputError
from cpjdot.names import counted, listing, natural_order
from cpjdot.seeds import derive_seed
from cpjdot.settings.data import DataSettings

PARTS: Final = ("labeled", "unlabeled", "validation", "heldout")
# The held-out part is halved into calibration and test rows.
FEWEST_GROUPS = {"validation": 1, "heldout": 2}


@dataclass(frozen=True)
class Split:
    """The target's rows in each of the `PARTS`, in ascending order.

    `related` rows have no label, and are in no part because their group calibrates.
    """

    rows: dict[str, list[int]]
    notices: tuple[str, ...]
    related: tuple[int, ...] = ()


@dataclass(eq=False, slots=True)
class Group:
    """Rows that stay together. `part` is where a split column puts them, if it does."""

    name: str
    labels: dict[int, str] = field(default_factory=dict)
    rows_without_label: list[int] = field(default_factory=list)
    part: str | None = None


def split_target(target: Domain, data: DataSettings, *, seed: int) -> Split:
    """Keep the parts that the target names, and draw the others from its remaining rows."""
    groups, loose = _groups(target)
    if {group.part for group in groups if group.labels} == {"labeled"}:
        # Here `labeled` only means having a label: nothing would be left to calibrate on.
        groups = [replace(group, part=None) if group.labels else group for group in groups]
    named: dict[str, list[Group]] = {p: [g for g in groups if g.part == p] for p in PARTS}
    free = [group for group in groups if group.part is None]
    brings_pool = bool(named["unlabeled"] or loose)
    has_pool = brings_pool or target.transductive
    parts = named | _draw(free, [part for part in PARTS if not named[part]], data, seed, has_pool)
    hidden = _without(free, [group for members in parts.values() for group in members])
    parts["unlabeled"] = parts["unlabeled"] + hidden
    _require_rows(target, parts, len(loose), data)

    rows = {part: [row for group in parts[part] for row in group.labels] for part in parts}
    rows["unlabeled"] += [row for group in parts["unlabeled"] for row in group.rows_without_label]
    rows["unlabeled"] += loose
    notices = []
    if not named["labeled"]:
        rows["labeled"] = _take_shots(parts["labeled"], data.shots)[1]
        notices += _shortages(target, rows["labeled"], data.shots)
    if left_out := len(target) - sum(map(len, rows.values())):
        notices.append(
            f"Left out {counted(left_out, 'target sample')} whose group is taken: they exceed "
            "data.shots, the training labels of each class, or have no label in a labelled part. "
            "No group is split between parts."
        )
    if target.transductive:
        rows["unlabeled"] += rows["validation"] + rows["heldout"]
    else:
        notices += _protocol(named, rows, brings_pool, sum(len(group.labels) for group in hidden))
    return Split({part: sorted(rows[part]) for part in PARTS}, tuple(notices))


def _groups(target: Domain) -> tuple[list[Group], list[int]]:
    """The groups, and apart from them the many rows that can only be in the pool."""
    groups: dict[str, Group] = {}
    names = blanks(len(target)) if target.groups is None else target.groups
    splits = blanks(len(target)) if target.splits is None else target.splits
    in_pool = {w for w in set(splits) if w is None or split_name(w) in ("unlabeled", "train")}
    loose = ~(target.has_label | is_given(names)) & np.array([w in in_pool for w in splits], bool)
    for row in np.flatnonzero(~loose).tolist():
        name, label, written = names[row], target.labels[row], splits[row]
        key = f"id {target.ids[row]}" if name is None else f"group {name}"
        group = groups.setdefault(key, Group(key))
        if label is None:
            group.rows_without_label.append(row)
        else:
            group.labels[row] = label
        if written is not None:
            _assign(group, _part(target, row, written), target.name)
    for group in groups.values():
        if group.part in (None, "train"):
            group.part = None if group.labels else "unlabeled"
    return list(groups.values()), np.flatnonzero(loose).tolist()


def _part(target: Domain, row: int, written: str) -> str:
    place = f"{target.name}: the sample {target.ids[row]} has the split '{written}'"
    if (part := split_name(written)) is None:
        raise InputError(f"{place}. Write one of {', '.join(PARTS)}, or leave it empty.")
    if target.labels[row] is None and part not in ("unlabeled", "train"):
        raise InputError(f"{place}, but no label. Give it one, or make its split unlabeled.")
    return part


def _assign(group: Group, part: str, origin: str) -> None:
    if group.part not in (None, part):
        raise InputError(
            f"{origin} puts {group.name} in both {group.part} and {part}. Give all of its rows "
            "one split, or set data.use_splits=false."
        )
    group.part = part


def _draw(
    free: list[Group], wanted: list[str], data: DataSettings, seed: int, has_pool: bool
) -> dict[str, list[Group]]:
    """Draw the `wanted` parts. Without a pool to fill, they take every label there is."""
    split_seed = seed if data.split_seed is None else data.split_seed
    heldout_seed = split_seed if data.heldout_seed is None else data.heldout_seed
    shots = data.shots if "labeled" in wanted else 0
    sizes = Counter(label for group in free for label in group.labels.values())
    rest = sum(max(size - shots, 0) for size in sizes.values())
    shares = {"validation": data.validation_fraction, "heldout": data.heldout_fraction}
    shares = {part: share for part, share in shares.items() if part in wanted}
    total = sum(shares.values()) if has_pool else 1

    parts = {}
    if "heldout" in shares:
        # Held-out rows come first, so that no other seed moves them.
        queue = _queue(free, heldout_seed, "heldout")
        spare = _without(queue, _take_shots(queue[::-1], shots)[0])
        most = spare[: -FEWEST_GROUPS["validation"]] if "validation" in shares else spare
        if data.heldout_draw == "blind":
            # Labels say only how many groups can be spared. Any group is as likely as any other.
            count = int(len(spare) * shares["heldout"] / total + 0.5)
            parts["heldout"] = queue[: min(max(count, FEWEST_GROUPS["heldout"]), len(most))]
        else:
            parts["heldout"] = _take_front(most, rest * shares["heldout"] / total, "heldout")
        free = _without(free, parts["heldout"])
    if shots:
        parts["labeled"] = _take_shots(_queue(free, split_seed, "labeled"), shots)[0]
        if "validation" in shares and parts.get("heldout") and len(parts["labeled"]) == len(free):
            parts["labeled"] = parts["labeled"][:-1]  # better short of shots than of validation
        free = _without(free, parts["labeled"])
    if "validation" in shares:
        queue = _queue(free, split_seed, "validation")
        size = rest * shares["validation"]
        parts["validation"] = queue if has_pool else _take_front(queue, size, "validation")
    return parts


def _queue(groups: Sequence[Group], seed: int, purpose: str) -> list[Group]:
    return sorted(groups, key=lambda group: derive_seed(seed, purpose, group.name))


def _without(groups: Sequence[Group], taken: Sequence[Group]) -> list[Group]:
    gone = set(taken)
    return [group for group in groups if group not in gone]


def _take_front(queue: Sequence[Group], rows: float, part: str) -> list[Group]:
    """The start of the queue that comes nearest to this many rows."""
    for at, group in enumerate(queue):
        if rows < len(group.labels) / 2 and at >= FEWEST_GROUPS[part]:
            return list(queue[:at])
        rows -= len(group.labels)
    return list(queue)


def _take_shots(queue: Sequence[Group], shots: int) -> tuple[list[Group], list[int]]:
    """Groups, and among their rows `shots` of each class, or all that the class has.

    Groups that fit whole come first. One that is needed in part gives up its other rows.
    """
    missing = Counter({label: shots for group in queue for label in group.labels.values()})
    wanted = missing.total()
    taken: dict[Group, list[int]] = {}
    for whole_only in (True, False):
        for group in queue:
            if not wanted:
                break
            if group in taken or not any(missing[label] for label in group.labels.values()):
                continue
            offered = Counter(group.labels.values())
            if whole_only and any(count > missing[label] for label, count in offered.items()):
                continue
            taken[group] = []
            for row, label in group.labels.items():
                if missing[label]:
                    missing[label] -= 1
                    wanted -= 1
                    taken[group].append(row)
    return list(taken), [row for rows in taken.values() for row in rows]


def _require_rows(
    target: Domain, parts: dict[str, list[Group]], loose: int, data: DataSettings
) -> None:
    for part, fewest in FEWEST_GROUPS.items():
        if len(parts[part]) < fewest:
            unit = "sample" if target.groups is None else "group"
            sizes = ", ".join(f"{len(parts[p]) + loose * (p == 'unlabeled')} {p}" for p in PARTS)
            remedy = f"Label more samples, or lower data.shots from {data.shots}"
            if target.splits is not None:
                remedy = f"Give more rows the split {part}, or set data.use_splits=false"
            if target.grouping.guessed and target.groups is not None:
                remedy += f". They are grouped by {target.grouping.by}; see data.group_by"
            elif target.grouping.columns and target.groups is not None:
                column = target.grouping.columns[0]
                remedy += (
                    f". If the column {column} joins unrelated samples, set data.group_by=none"
                )
            raise InputError(
                f"The {part} part needs at least {counted(fewest, unit)}, and the {unit}s of "
                f"{target.name} divide into {sizes}. {remedy}."
            )


def _shortages(target: Domain, rows: list[int], shots: int) -> list[str]:
    """Notices for classes that cannot fill their shots, or do nothing else."""
    taken = Counter(target.labels[rows])
    available = Counter(target.labels[target.has_label])
    classes = sorted(available, key=natural_order)
    notices = []
    if short := [f"{name} ({taken[name]})" for name in classes if taken[name] < shots]:
        notices.append(
            f"These classes have too few samples outside the held-out part for data.shots={shots} "
            f"training labels each, and train on those there are: {listing(short)}."
        )
    if spent := [name for name in classes if taken[name] == available[name]]:
        notices.append(
            f"Every sample of {listing(spent)} is used to train, so coverage is not measured there."
        )
    return notices


def _protocol(
    named: dict[str, list[Group]], rows: dict[str, list[int]], brings_pool: bool, hidden: int
) -> list[str]:
    """Notices for the ways in which the input, not the settings, shaped the split."""
    notices = []
    if fixed := [part for part in PARTS if named[part] and part != "unlabeled"]:
        unused = " data.shots does not apply." if "labeled" in fixed else ""
        notices.append(f"The target itself sets these parts: {', '.join(fixed)}.{unused}")
    if brings_pool and hidden:
        notices.append(
            f"No part is left for {counted(hidden, 'labelled sample')}, whose labels are hidden. "
            "To use them, raise data.shots, the training labels of each class, or give those rows "
            "a split."
        )
    elif brings_pool and not fixed:
        notices.append(
            f"The target brings {counted(len(rows['unlabeled']), 'unlabelled sample')}. Training "
            "uses those, so no label is hidden to make unlabelled ones. With --config auto, every "
            "label both trains and calibrates, which usually gives smaller sets."
        )
    return notices
