"""The split that uses every label, and the simulation of a budget of labels.

Its parts have the names of the few-shot split: `validation` rows calibrate, `labeled` rows only
train, and `heldout` rows, which only a simulated budget has, test. No draw looks at a label.
"""

from collections.abc import Sequence

import numpy as np

from cpjdot.conformal.calibration import rows_needed
from cpjdot.data.domain import Domain, Domains, blanks, split_name
from cpjdot.data.groups.copies import copies_of_source
from cpjdot.data.splitting.few_shot import Split
from cpjdot.errors import InputError
from cpjdot.names import counted
from cpjdot.seeds import derive_seed
from cpjdot.settings import Settings
from cpjdot.settings.evaluation import EvalSettings

# Full conformal prediction costs labels × classes for each sample, and gains little beyond these.
MOST_FULL_LABELS, MOST_FULL_CELLS = 2000, 100_000
# Otherwise, these many rows keep coverage within about 1.5 points of 90%.
CALIBRATION_ROWS, ROWS_PER_CLASS = 1000, 50
# A protected class calibrates on its own rows, and may be only one row in hundreds.
PROTECTED_CALIBRATION_ROWS = 10_000
TEST_SHARE, MOST_TEST_ROWS, MOST_POOL_ROWS = 0.35, 1000, 2500

Groups = list[list[int]]


def calibration_trains(labels: int, classes: int, settings: EvalSettings) -> bool:
    """Whether the rows that calibrate also train. A confidence needs a model that is fixed."""
    affordable = labels <= MOST_FULL_LABELS and labels * classes <= MOST_FULL_CELLS
    return affordable and settings.confidence is None


def divide_labels(
    groups: Groups, classes: int, settings: EvalSettings, *, others: int = 0
) -> tuple[Groups, Groups]:
    """The groups that calibrate, with one row each, and those that only train, with all rows.

    `groups` come in random order. `others` counts further labels that only train.
    """
    labels = sum(map(len, groups))
    # The rest of a calibrating group is lost, so large groups are better shared out.
    if calibration_trains(labels + others, classes, settings) and labels <= 2 * len(groups):
        return groups, []
    enough = CALIBRATION_ROWS
    if settings.calibration != "marginal":
        enough = max(enough, ROWS_PER_CLASS * classes)
    if settings.protect:
        enough = max(enough, PROTECTED_CALIBRATION_ROWS)
    least = 2 * rows_needed(min(settings.alphas), settings.confidence)
    count = max(least, min(enough, len(groups) // 2))
    return groups[:count], groups[count:]


def shuffled_groups(target: Domain, seed: int) -> Groups:
    """Groups, and the rows within each, in an order that depends only on `seed` and their names."""
    groups: dict[str, list[int]] = {}
    names = blanks(len(target)) if target.groups is None else target.groups
    for row, (name, sample) in enumerate(zip(names, target.ids, strict=True)):
        groups.setdefault(f"id {sample}" if name is None else f"group {name}", []).append(row)
    for rows in groups.values():
        if len(rows) > 1:
            rows.sort(key=lambda row: derive_seed(seed, "member", str(target.ids[row])))
    return [groups[name] for name in sorted(groups, key=lambda n: derive_seed(seed, "budget", n))]


def split_every_label(domains: Domains, settings: Settings) -> Split:
    target, classes = domains.target, len(domains.classes)
    if target.transductive:
        raise InputError(
            f"{target.name} belongs to the SSDA lists, which fix a few-shot protocol. For "
            f"method {settings.method.name}, give the folder of the target's images."
        )
    data = settings.data
    groups = shuffled_groups(target, settings.seed if data.split_seed is None else data.split_seed)
    labeled, chosen = target.has_label, np.zeros(len(target), dtype=bool)
    test: list[int] = []
    if data.labels is not None:
        test, given, pool = _simulated(target, groups, data.labels)
        groups = [[row] for row in (*given, *pool)]
        labeled = np.isin(np.arange(len(target)), given)
    elif target.splits is not None:
        labeled, chosen = _marked(target)

    # Rows that somebody chose, perhaps by class, can train but are no fair sample to calibrate on.
    # Nor are rows that train in any case, as part of the source.
    marked, copied = int(chosen.sum()), labeled & copies_of_source(domains)
    chosen |= copied
    members = [own for rows in groups if (own := [row for row in rows if labeled[row]])]
    fixed = [rows for rows in members if chosen[rows].any()] if chosen.any() else []
    free = [rows for rows in members if not chosen[rows].any()] if chosen.any() else members
    calibrating, training = divide_labels(free, classes, settings.eval, others=len(_flat(fixed)))
    calibration = {rows[0] for rows in calibrating}
    others = [rows for rows in groups if calibration.isdisjoint(rows)]
    parts = {
        "labeled": _flat(training + fixed),
        "unlabeled": [row for row in _flat(others) if not labeled[row]],
        "validation": list(calibration),
        "heldout": test,
    }
    notices = []
    if data.labels is not None:
        notices.append(
            f"data.labels={data.labels} simulates a budget. Nothing sees the "
            f"{counted(len(test), 'test row')}, and the remaining labels are hidden."
        )
    elif left_out := len(target) - sum(map(len, parts.values())):
        notices.append(
            f"Left out {counted(left_out, 'target sample')} whose group calibrates with another "
            "row. Training on them would make that row easier than one from a new group."
        )
    if copied.any():
        notices.append(
            f"The source also has {counted(copied.sum(), 'labelled sample')} of the target, which "
            "therefore cannot calibrate. To use them fully, remove them from the source."
        )
    if marked and (target.drawn is None or data.random_labels):  # a draw has its own notice
        notices.append(
            f"The target marks {counted(marked, 'row')} for training or validation, so "
            "they do not calibrate. If they are a random sample, set data.use_splits=false."
        )
    related = set(_flat(groups)) - set(_flat(others))
    return Split(
        {part: sorted(rows) for part, rows in parts.items()},
        tuple(notices),
        tuple(row for row in sorted(related) if not labeled[row]),
    )


def _simulated(
    target: Domain, groups: Groups, labels: int
) -> tuple[list[int], list[int], list[int]]:
    """Test rows, labelled rows and the pool, with one row of each group."""
    if missing := int((~target.has_label).sum()):
        raise InputError(
            f"data.labels simulates a budget on a fully labelled target, and {target.name} has "
            f"{counted(missing, 'unlabelled sample')}. Drop data.labels to use all its labels."
        )
    rows = [members[0] for members in groups]
    tested = max(1, min(int(TEST_SHARE * len(rows)), MOST_TEST_ROWS))
    if labels > len(rows) - tested:
        unit = "sample" if len(rows) == len(target) else "group"
        raise InputError(
            f"data.labels is {labels:,}, but {target.name} has {counted(len(rows), unit)}, of "
            f"which {tested:,} are kept for the test. Give at most {len(rows) - tested:,}."
        )
    given, pool = rows[tested : tested + labels], rows[tested + labels :]
    return rows[:tested], given, pool[:MOST_POOL_ROWS]


def _marked(target: Domain) -> tuple[np.ndarray, np.ndarray]:
    """Which rows' labels may be used, and which of those a split column keeps from calibrating."""
    assert target.splits is not None
    parts = np.array([written and split_name(written) for written in target.splits], dtype=object)
    labeled = target.has_label & (parts != "unlabeled")
    chosen = labeled & ((parts == "labeled") | (parts == "validation"))
    # If that leaves none, the marks only say which rows have a label.
    return labeled, chosen & (labeled & ~chosen).any()


def _flat(groups: Sequence[Sequence[int]]) -> list[int]:
    return [row for rows in groups for row in rows]
