"""A random draw of samples to label, its record beside the sheet, and what follows from it.

Only drawn samples are known to be a fair sample of the target, so only they may calibrate.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cpjdot.data.domain import Domain, blanks, split_name, texts
from cpjdot.data.matching.classes import match_names
from cpjdot.data.splitting.every_label import shuffled_groups
from cpjdot.errors import InputError
from cpjdot.files.storage import damaged, read_json, write_json
from cpjdot.names import Caveat, counted, is_missing, listing
from cpjdot.seeds import derive_seed
from cpjdot.settings.data import DataSettings

SUFFIX = ".draw"


@dataclass(frozen=True)
class Draw:
    """The `ids` that were drawn, in the order of drawing, and the `seed` to go on with."""

    seed: int
    ids: tuple[str, ...] = ()

    def extended(self, target: Domain, count: int) -> "Draw":
        """Draw on until there are `count` samples, each from a group that has none yet.

        Labels that the target has already play no part: leaving those samples out would bias it.
        """
        drawn = set(self.ids)
        groups = shuffled_groups(target, derive_seed(self.seed, "draw"))
        free = [target.ids[rows[0]] for rows in groups if drawn.isdisjoint(target.ids[rows])]
        return replace(self, ids=(*self.ids, *free[: max(count - len(self.ids), 0)]))


def record_path(sheet: str | Path) -> Path:
    """Return where a sheet's draw is recorded. It stays the same if the sheet changes format."""
    return Path(sheet).with_suffix(SUFFIX)


def read_draw(path: Path) -> Draw:
    content = read_json(path)
    seed, ids = content.get("seed"), content.get("ids")
    if not (isinstance(seed, int) and isinstance(ids, list) and {*map(type, ids)} <= {str}):
        raise damaged(path, "it lists no draw")
    return Draw(seed, tuple(ids))


def write_draw(path: Path, draw: Draw) -> None:
    write_json(path, {"seed": draw.seed, "ids": list(draw.ids)})


def with_draws(
    target: Domain, data: DataSettings, classes: Collection[str], folder: Path | None = None
) -> Domain:
    """Mark the samples that a recorded draw holds, and count those of them that were skipped.

    Records lie beside `data.label_files`, or in the target's own `folder`. The labels must be
    as they were written, so that "cannot tell" can be told from "not reached".
    """
    inside = sorted(folder.glob(f"*{SUFFIX}")) if folder is not None else []
    records = dict.fromkeys(p.resolve() for p in (*map(record_path, data.label_files), *inside))
    if not (found := [path for path in records if path.is_file()]):
        return target
    places = {name: row for row, name in enumerate(target.ids)}
    drawn = np.zeros(len(target), dtype=bool)
    for path in found:
        ids = read_draw(path).ids
        rows = [places[name] for name in ids if name in places]
        drawn[rows] = True
        notices = _skipped(path, target.ids[rows], target.labels[rows], classes)
        if gone := [name for name in ids if name not in places]:
            text = (
                f"{target.name} lacks {len(gone):,} of the {counted(len(ids), 'sample')} that "
                f"{path.name} drew: {listing(gone)}. If they were removed for being hard, coverage "
                "is lower than promised. Restore them, under the same ids."
            )
            notices.append(Caveat(text))
        target = target.noting(*notices)
    return replace(target, drawn=drawn)


def with_roles(target: Domain, extra_classes: Collection[str]) -> tuple[Domain, tuple[str, ...]]:
    """Mark the labels from outside the draw for training only, in place of any split.

    Those of `extra_classes` calibrate all the same, and their ids are returned as well.
    """
    assert target.drawn is not None
    splits = blanks(len(target)) if target.splits is None else target.splits
    is_hidden = np.array([bool(name) and split_name(name) == "unlabeled" for name in splits])
    fair, outside = target.has_label & target.drawn, target.has_label & ~target.drawn & ~is_hidden
    if not fair.any():
        raise InputError(
            f"None of the samples that were drawn from {target.name} has a label yet, and only "
            "they can calibrate. Label them with `cpjdot label`. If the other labels are a random "
            "sample too, add --random-labels."
        )
    # A drawn sample must calibrate whatever else its group holds, or the draw would lose the
    # groups that somebody picked.
    shadowed = outside & _in_groups_of(target, fair)
    extra = outside & ~shadowed & np.array([label in extra_classes for label in target.labels])
    training = outside & ~shadowed & ~extra
    notices = []
    if training.any():
        notices.append(
            f"{target.name} has {counted(training.sum(), 'label')} from outside the random draw. "
            "They can only train, and do not calibrate. If they are a random sample too, add "
            "--random-labels."
        )
    if extra.any():
        cases = counted(extra.sum(), "extra case")
        notices.append(f"Beside the random draw, {cases} of protected classes can calibrate.")
    if shadowed.any():
        notices.append(
            f"Did not use {counted(shadowed.sum(), 'label')} from outside the draw, as a drawn "
            "sample of the same group calibrates."
        )
    labels = np.where((fair | outside) & ~shadowed, target.labels, blanks(len(target)))
    splits = texts("labeled" if trains else None for trains in training)
    target = replace(target, labels=labels, splits=splits if training.any() else None)
    return target.noting(*notices), tuple(target.ids[extra])


def _in_groups_of(target: Domain, rows: NDArray[np.bool_]) -> NDArray[np.bool_]:
    if target.groups is None:
        return rows
    names = set(target.groups[rows]) - {None}
    return np.array([name in names for name in target.groups])


def _skipped(
    path: Path, ids: Sequence[str] | NDArray, labels: NDArray, classes: Collection[str]
) -> list[str]:
    """Count the gaps in a draw. Stopping early leaves none: a draw's start is a random sample."""
    reached = max((at + 1 for at, label in enumerate(labels) if label is not None), default=0)
    known = match_names(filter(None, labels), list(classes))
    skipped = [
        name
        for name, label in zip(ids[:reached], labels[:reached], strict=True)
        if label is None or (is_missing(label) and label not in known)
    ]
    notices: list[str] = []
    if skipped:
        text = (
            f"{len(skipped):,} of the {reached:,} drawn samples that were looked at have no class "
            f"({listing(skipped)}). The guarantee leaves out samples like them, so if they are the "
            f"hard ones, coverage can be up to {100 * len(skipped) / reached:.1f} points lower. "
            "Label them too, with a second opinion or a further test."
        )
        notices.append(Caveat(text))
    if 0 < reached < len(ids):
        notices.append(
            f"{path.name}: the last {len(ids) - reached:,} of {len(ids):,} drawn samples have no "
            "label yet. Those before them are still a random sample."
        )
    return notices
