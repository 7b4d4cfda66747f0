"""A task's counts by class and part, and whether its labels suffice for the chosen α."""

import numpy as np
from numpy.typing import NDArray

from cpjdot.conformal.calibration import (
    level_name,
    rows_needed,
    shortage_notice,
)
from cpjdot.conformal.coverage_law import CONFIDENCE, coverage_range
from cpjdot.conformal.strata import Strata, strata_of
from cpjdot.data.samples import UNLABELED, Part, Samples, Task
from cpjdot.data.splitting.every_label import calibration_trains
from cpjdot.data.splitting.few_shot import PARTS
from cpjdot.names import counted
from cpjdot.settings.evaluation import EvalSettings
from cpjdot.settings.protocols import protocol_of

CLASSES_SHOWN = 100  # a longer table is cut short
ALL_PARTS: tuple[Part, ...] = ("source", *PARTS)


def class_counts(task: Task) -> dict[Part, dict[str, int]]:
    """The number of labels of each class in each part."""
    counts = {}
    for part in ALL_PARTS:
        labels = task.part(part).labels
        by_class = np.bincount(labels[labels != UNLABELED], minlength=len(task.classes))
        counts[part] = dict(zip(task.classes, by_class.tolist(), strict=True))
    return counts


def describe(task: Task, settings: EvalSettings, method: str | None = None) -> str:
    """The counts, the calibration that they allow and the task's notices, for a terminal."""
    every_label = protocol_of(method).uses_every_label
    roles = protocol_of(method).roles
    headers = {part: roles[part].column for part in ALL_PARTS if len(task.part(part))}
    features = task.source.features
    kind = "images" if features is None else counted(features.shape[1], "feature")
    lines = [f"{len(task.classes)} classes, {kind}", "", *_count_table(task, headers), ""]
    lines += [
        f"Class group {name}: {', '.join(group)}" for name, group in task.class_groups.items()
    ]
    lines += [_label_uses(task, settings)] if every_label else _coverage_outlook(task, settings)
    lines += [f"Notice: {notice}" for notice in (*task.notices, *shortages(task, settings, method))]
    return "\n".join(lines)


def shortages(task: Task, settings: EvalSettings, method: str | None = None) -> list[str]:
    """A notice for each way in which there are too few labels for some α."""
    strata = strata_of(settings, task.classes, task.class_groups)
    every_label = protocol_of(method).uses_every_label
    if every_label:
        expected = strata.count(task.validation.labels)
    else:
        expected = _rows_by_stratum(task.heldout, strata, settings)
    notices = [
        shortage_notice(expected, strata, alpha, settings.confidence) for alpha in settings.alphas
    ]
    needed = rows_needed(settings.alpha, settings.confidence)
    if len(task.validation) < needed and not every_label:
        notices.append(
            f"{level_name(settings.alpha, settings.confidence)} needs at least {needed} validation "
            f"rows, and there are {len(task.validation)}. A search cannot tell trials apart by set "
            "size. Add labelled rows, or raise data.validation_fraction or α."
        )
    return [notice for notice in notices if notice is not None]


def _count_table(task: Task, headers: dict[Part, str]) -> list[str]:
    counts = class_counts(task)
    parts = [task.part(part) for part in headers]
    rows = [["class", *headers.values()]]
    shown = (
        task.classes if len(task.classes) <= CLASSES_SHOWN else task.classes[: CLASSES_SHOWN // 5]
    )
    for name in shown:
        cells = ["" if part == "unlabeled" else f"{counts[part][name]:,}" for part in headers]
        rows.append([name if name.isprintable() else repr(name), *cells])
    if more := len(task.classes) - len(shown):
        rows.append([f"and {more:,} more", *[""] * len(parts)])
    rows.append(["all samples", *(f"{len(samples):,}" for samples in parts)])
    if any(samples.groups is not None for samples in parts):
        rows.append(["all groups", *(f"{_group_count(samples):,}" for samples in parts)])
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return ["  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in rows]


def _label_uses(task: Task, settings: EvalSettings) -> str:
    rows = len(task.validation)
    if calibration_trains(rows + len(task.labeled), len(task.classes), settings):
        return (
            f"The same {counted(rows, 'label')} train the model and calibrate it, which means "
            "setting how large its sets must be (full conformal prediction)."
        )
    return (
        f"{counted(rows, 'label')} calibrate the model, which means setting how large its sets "
        "must be, and the others train it (split conformal prediction)."
    )


def _coverage_outlook(task: Task, settings: EvalSettings) -> list[str]:
    rows = _calibration_rows(task.heldout, settings)
    independent = _group_count(task.heldout) // 2
    strata = strata_of(settings, task.classes, task.class_groups)
    fewest = int(_rows_by_stratum(task.heldout, strata, settings).min())
    lines = []
    for alpha in settings.alphas:
        level = level_name(alpha, settings.confidence)
        needed = rows_needed(alpha, settings.confidence)
        if settings.calibration == "marginal" and independent >= needed:
            low, high = coverage_range(independent, alpha, settings.confidence)
            lines.append(
                f"The labels suffice for {level}: each evaluation calibrates on {rows:,} "
                f"rows, and {CONFIDENCE:.0%} of such calibrations cover {low:.1%} to {high:.1%}."
            )
        elif settings.calibration != "marginal" and fewest >= needed:
            lines.append(
                f"The labels suffice for {level} on an average split: each "
                f"{settings.calibration.replace('_', ' ')} calibrates on at least {fewest:,} rows, "
                f"and needs {needed:,}."
            )
    return lines


def _rows_by_stratum(heldout: Samples, strata: Strata, settings: EvalSettings) -> NDArray[np.int64]:
    return strata.count(heldout.labels) * _calibration_rows(heldout, settings) // len(heldout)


def _calibration_rows(heldout: Samples, settings: EvalSettings) -> int:
    return (_group_count(heldout) if settings.per_group == "one" else len(heldout)) // 2


def _group_count(samples: Samples) -> int:
    return len(samples) if samples.groups is None else len(set(samples.groups))
