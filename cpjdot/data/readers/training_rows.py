"""The rows of a prediction table that its model trained on, and that so must not calibrate."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cpjdot.data.domain import Texts, split_name
from cpjdot.data.tables.table import Table
from cpjdot.errors import InputError
from cpjdot.names import Caveat, counted, listing, name_key, word_key

_SPLIT_WORDS = {"split", "subset", "set", "dataset", "partition", "fold", "phase", "stage", "usage"}
_SPLIT_WORDS |= {"part", "mode", "role", "test"}
_TRAINING_FLAGS = (
    *("train", "training", "is_train", "is_training", "in_train", "in_training"),
    *("used_for_training", "used_in_training", "trained_on", "in_sample"),
)
_TRAINING = ("trainval", "train_val", "fit", "source")
_YES, _NO = ("1", "true", "yes", "y", "x"), ("0", "false", "no", "n")
_REMOVE = "If the model trained on them, coverage does not hold: remove them."


def untrained_rows(
    table: Table, columns: Sequence[str], groups: Texts | None, *, use_splits: bool
) -> tuple[NDArray[np.bool_], list[str]]:
    """The rows to evaluate, by what any of these `columns` marks, and notices."""
    trained, tuned = np.zeros((2, len(table)), dtype=bool)
    marking = []
    for column in filter(table.is_flat, columns):
        key = word_key(column)
        is_named = key in _TRAINING_FLAGS or _SPLIT_WORDS.intersection(key.split("_"))
        if is_named or _holds_splits(table, column):
            cells = table.text(column)
            parts = {cell: _part(key, cell) for cell in set(cells) - {None}}
            marks = np.array([parts.get(cell) or "" for cell in cells])
            trained |= marks == "train"
            tuned |= marks == "validation"
            marking += [column] * ("train" in parts.values())

    notices: list[str] = []
    kept = ~trained if use_splits else np.ones(len(table), dtype=bool)
    found = (
        f"{table.path} marks {counted(trained.sum(), 'row')} as training rows in {listing(marking)}"
    )
    if not kept.any():
        raise InputError(
            f"{found}, and has no others. Give predictions for samples that the model did not "
            "train on; if these are such, set data.use_splits=false."
        )
    if trained.any() and use_splits:
        notices.append(
            f"{found}. They are left out, and {kept.sum():,} remain. If the model did not train "
            "on them, set data.use_splits=false."
        )
        if groups is not None and (seen := set(groups[trained]) & set(groups[kept]) - {None}):
            text = (
                f"The model trained on other rows of {counted(len(seen), 'evaluated group')}: "
                f"{listing(sorted(seen))}. Coverage on new groups can be far lower."
            )
            notices.append(Caveat(text))
    elif trained.any():
        text = f"{found}, and they calibrate. If the model trained on them, coverage does not hold."
        notices.append(Caveat(text))
    if tuned[kept].any():
        text = (
            f"{table.path} marks {counted(tuned[kept].sum(), 'evaluated row')} as validation rows. "
            "If they served to choose or stop the model, they flatter the coverage: remove them."
        )
        notices.append(Caveat(text))
    if use_splits:
        notices += _flag_caveats(table, columns, kept)
    return kept, notices


def training_folder_caveats(table: Table, names: Sequence[Texts]) -> list[str]:
    """Warn of ids or paths under `train/`, where others lie under `test/` or the like."""
    for cells in names:
        folders = Counter(cell.replace("\\", "/").rpartition("/")[0] for cell in cells if cell)
        parts: Counter[str | None] = Counter()
        for folder, count in folders.items():
            parts[next(filter(None, map(split_name, folder.split("/"))), None)] += count
        if parts["train"] and (parts["heldout"] or parts["validation"]):
            where = f"{counted(parts['train'], 'evaluated row')} in a folder of training samples"
            return [Caveat(f"{table.path} has {where}. {_REMOVE}")]
    return []


def _flag_caveats(table: Table, columns: Sequence[str], kept: NDArray[np.bool_]) -> list[str]:
    """Rows where `is_test` is false may have trained the model, or be meant to calibrate it."""
    caveats: list[str] = []
    for column in filter(table.is_flat, columns):
        if split_name(word_key(column).removeprefix("is_")) in ("heldout", "validation"):
            answers = Counter(name_key(cell or "") for cell in table.text(column)[kept])
            if (count := sum(answers[no] for no in _NO)) and any(answers[yes] for yes in _YES):
                where = f"{counted(count, 'evaluated row')} where {column} is false"
                caveats.append(Caveat(f"{table.path} has {where}. {_REMOVE}"))
    return caveats


def _holds_splits(table: Table, column: str) -> bool:
    """Whether a column of any name holds nothing but `train`, `test` and the like."""
    if not table.is_text(column):
        return False
    cells = set(table.text(column)) - {None}
    return len(cells) > 1 and all(_part("", cell) for cell in cells) and any(map(split_name, cells))


def _part(column: str, cell: str) -> str | None:
    if column in _TRAINING_FLAGS:
        return "train" if name_key(cell) in _YES else None
    return (
        "train" if name_key(cell) in _TRAINING else split_name(name_key(cell).rstrip("_0123456789"))
    )
