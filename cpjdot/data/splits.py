"""The four-way split of a target, which never cuts through a group.

Groups queue in an order that depends only on a seed and on their names. The order of a file's rows
is therefore irrelevant, and so is the version of any random generator.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from cpjdot.data.domain import Domain
from cpjdot.seeds import derive_seed
from cpjdot.settings.data import DataSettings


@dataclass(frozen=True, eq=False)
class Group:
    """Rows that stay together. `labels` belong to `rows`; `blank_rows` have none."""

    name: str
    rows: list[int]
    labels: list[str]
    blank_rows: list[int]


def split_rows(
    target: Domain, data: DataSettings, *, split_seed: int, heldout_seed: int
) -> dict[str, list[int]]:
    groups = _groups(target)
    pool = [group for group in groups if not group.rows]
    free = [group for group in groups if group.rows]
    sizes = Counter(label for group in free for label in group.labels)
    rest = sum(max(size - data.shots, 0) for size in sizes.values())
    total = data.heldout_fraction + data.validation_fraction if pool else 1
    queue = _queue(free, heldout_seed, "heldout")
    reserve, _ = _take_shots(queue[::-1], data.shots)
    heldout = _take_front(_without(queue, reserve), round(rest * data.heldout_fraction / total))
    free = _without(free, heldout)
    labeled, shots = _take_shots(_queue(free, split_seed, "labeled"), data.shots)
    free = _queue(_without(free, labeled), split_seed, "validation")
    validation = free if pool else _take_front(free, round(rest * data.validation_fraction))
    pool += _without(free, validation)
    return {
        "labeled": shots,
        "unlabeled": [row for group in pool for row in group.rows + group.blank_rows],
        "validation": [row for group in validation for row in group.rows],
        "heldout": [row for group in heldout for row in group.rows],
    }


def _groups(target: Domain) -> list[Group]:
    groups: dict[str, Group] = {}
    names = target.ids if target.groups is None else target.groups
    for row, (name, label) in enumerate(zip(names, target.labels, strict=True)):
        group = groups.setdefault(name, Group(name, [], [], []))
        if label is None:
            group.blank_rows.append(row)
        else:
            group.rows.append(row)
            group.labels.append(label)
    return list(groups.values())


def _queue(groups: Sequence[Group], seed: int, purpose: str) -> list[Group]:
    return sorted(groups, key=lambda group: derive_seed(seed, purpose, group.name))


def _without(groups: Sequence[Group], taken: Sequence[Group]) -> list[Group]:
    gone = set(taken)
    return [group for group in groups if group not in gone]


def _take_front(queue: Sequence[Group], rows: int) -> list[Group]:
    taken = []
    for group in queue:
        if rows <= 0:
            break
        taken.append(group)
        rows -= len(group.rows)
    return taken


def _take_shots(queue: Sequence[Group], shots: int) -> tuple[list[Group], list[int]]:
    missing = Counter({label: shots for group in queue for label in group.labels})
    taken, rows = [], []
    for group in queue:
        before = len(rows)
        for row, label in zip(group.rows, group.labels, strict=True):
            if missing[label]:
                missing[label] -= 1
                rows.append(row)
        if len(rows) > before:
            taken.append(group)
    return taken, rows
