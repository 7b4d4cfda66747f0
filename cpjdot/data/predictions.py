"""Prediction tables: a model's outputs for labelled samples, one column per class."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from cpjdot.conformal.predictions import Predictions
from cpjdot.data.groups.subjects import check_group_by, column_groups, trusted_groups
from cpjdot.data.matching.classes import match_names
from cpjdot.data.readers.patients import named_groups
from cpjdot.data.readers.roles import is_file_column, label_column
from cpjdot.data.readers.training_rows import training_folder_caveats, untrained_rows
from cpjdot.data.tables.files import read_table
from cpjdot.data.tables.table import Table
from cpjdot.errors import InputError
from cpjdot.files.storage import check_version, damaged, write_parquet
from cpjdot.names import Caveat, counted, listing, name_key
from cpjdot.settings.data import DataSettings

CLASS_COLUMN = re.compile(r"(p|logit)(?:\s*_|\s)\s*(.+)", re.IGNORECASE | re.DOTALL)
# Wide enough for probabilities that were rounded for a spreadsheet.
SUM_TOLERANCE = 0.02


def read_predictions(
    path: str | Path, encoding: str | None = None, *, data: DataSettings | None = None
) -> Predictions:
    """Read anybody's prediction table. A bad cell is refused by its row and column."""
    data = data or DataSettings()
    predictions = _from_table(read_table(path, encoding or data.encoding), data)
    # Arrow would keep the table's memory for reuse: about 1 GB for a million rows of 100 classes.
    pa.default_memory_pool().release_unused()
    return predictions


def write_predictions(path: Path, predictions: Predictions) -> None:
    prefix = "logit" if predictions.are_logits else "p"
    texts = {
        "id": predictions.ids,
        "group": predictions.groups,
        "label": np.array(predictions.classes, dtype=object)[predictions.labels],
    }
    columns = {key: pa.array(text, pa.string()) for key, text in texts.items() if text is not None}
    for name, column in zip(predictions.classes, predictions.outputs.T, strict=True):
        columns[f"{prefix}_{name}"] = pa.array(column)
    write_parquet(path, pa.table(columns))


def read_stored_logits(path: Path, classes: Sequence[str]) -> Predictions:
    """Read back a run's own table exactly: no header or label is tidied, and it may be empty."""
    try:
        with pq.ParquetFile(path) as file:
            table = file.read()
        index = {name: at for at, name in enumerate(classes)}
        labels = np.array([index[name] for name in table["label"].to_pylist()], dtype=np.int64)
        logits = np.stack([table[f"logit_{name}"].to_numpy() for name in classes], axis=1)
    except (OSError, KeyError, pa.ArrowException) as error:
        raise damaged(path, str(error)) from None
    check_version(path, int((table.schema.metadata or {}).get(b"format_version", 1)))
    if not np.isfinite(logits).all():
        raise damaged(path, "it holds logits that are not finite")
    ids, groups = (
        table[key].to_numpy() if key in table.column_names else None for key in ("id", "group")
    )
    return Predictions(tuple(classes), logits, labels, ids=ids, groups=groups)


def _from_table(table: Table, data: DataSettings) -> Predictions:
    columns, classes, are_logits = _class_columns(table)
    label, notices = label_column(table, data.label_column, columns)
    if label is None:
        problem = f"{table.path} has no label column. Add one with each row's true class."
        raise InputError(" ".join([problem, *notices]))
    others = [column for column in table.columns if column not in (label, *columns)]
    groups, grouping = column_groups(others, table.text, data.group_by)
    names = [table.text(c) for c in others if _names_samples(c) and table.is_text(c)]
    for cells in names:
        if groups is None and not grouping.ignored:
            groups, grouping = named_groups(cells, table.text(label), data.group_by)
    check_group_by(str(table.path), grouping, data.group_by)
    groups, found = trusted_groups(str(table.path), groups, grouping)
    kept, marked = untrained_rows(table, others, groups, use_splits=data.use_splits)
    notices = [*table.notices, *notices, *found, *marked]
    if data.use_splits:
        notices += training_folder_caveats(table, [cells[kept] for cells in names])
    if not kept.all():
        table = table.filter(kept)
        groups = None if groups is None else groups[kept]

    labels, classes = _labels(table, label, classes)
    single = all(table.cells[column].type == pa.float32() for column in columns)
    outputs = table.numbers(columns, np.float32 if single else np.float64)
    ids = table.text(column) if (column := table.find("id")) else None
    if not are_logits:
        _check_probabilities(table, columns, outputs)
    elif outputs.min() >= 0 and np.allclose(outputs.sum(1), 1, atol=SUM_TOLERANCE):
        notices.append(
            f"The logit columns of {table.path} look like probabilities. If they are, "
            "name them p_<class>."
        )
    if ids is not None and groups is None and (repeated := _repeats(ids)):
        text = (
            f"{repeated:,} rows of {table.path} repeat an id. If they show the same subject, add "
            "a group column: otherwise the coverage measured here may not hold for new subjects."
        )
        notices.append(Caveat(text))
    return Predictions(classes, outputs, labels, are_logits, ids, groups, tuple(notices))


def _names_samples(column: str) -> bool:
    return name_key(column) in ("id", "path") or is_file_column(column)


def _class_columns(table: Table) -> tuple[list[str], tuple[str, ...], bool]:
    matches = [match for column in table.columns if (match := CLASS_COLUMN.fullmatch(column))]
    kinds = {match[1].lower(): match[0] for match in matches}
    if len(kinds) > 1:
        raise InputError(
            f"{table.path} has both probability and logit columns, such as '{kinds['p']}' and "
            f"'{kinds['logit']}'. Keep one kind."
        )
    if len(matches) < 2:
        raise InputError(
            f"{table.path} needs a column named p_<class> or logit_<class> for each of at least "
            f"two classes. Its columns are {listing(table.columns)}."
        )
    first: dict[str, str] = {}
    for match in matches:
        if first.setdefault(match[2], match[0]) != match[0]:
            raise InputError(
                f"{table.path} has two columns for class '{match[2]}': '{first[match[2]]}' and "
                f"'{match[0]}'. Remove one."
            )
    return list(first.values()), tuple(first), "logit" in kinds


def _labels(
    table: Table, column: str, classes: tuple[str, ...]
) -> tuple[NDArray[np.int64], tuple[str, ...]]:
    """Each row's class, and the class names, spelt as in the labels if the headers differ."""
    texts = table.text(column)
    spellings = dict.fromkeys(texts)
    matches = match_names(filter(None, spellings), classes)
    for text in spellings:
        if text not in matches:
            raise _unknown_label(table, column, int(np.argmax(texts == text)), text, classes)
    index = {text: classes.index(matches[text]) for text in spellings}
    respelt = {matches[text]: text for text in reversed(spellings)}
    names = [
        name if name in spellings or name_key(name).isdecimal() else respelt.get(name, name)
        for name in classes
    ]
    return np.fromiter(map(index.__getitem__, texts), np.int64, len(texts)), tuple(names)


def _unknown_label(
    table: Table, column: str, row: int, text: str | None, classes: tuple[str, ...]
) -> InputError:
    if text is None:
        return InputError(
            f"{table.where(row, column)} is empty. Evaluation needs every row's true class: "
            "fill it in, or remove the row."
        )
    return InputError(
        f"{table.where(row, column)}: {text!r} is not one of the classes, which are "
        f"{listing(classes)}. Correct the label, or add a column for that class."
    )


def _check_probabilities(table: Table, columns: list[str], outputs: NDArray[np.floating]) -> None:
    remedy = "If these are logits, name the columns logit_<class>."
    # Summing in single precision can leave a probability just above 1.
    outside = (outputs < 0) | (outputs > 1 + 1e-6)
    if outside.any():
        row, at = divmod(int(outside.argmax()), len(columns))
        raise InputError(
            f"{table.where(row, columns[at])}: {outputs[row, at]:g} is not a probability between "
            f"0 and 1. Correct it, or divide percentages by 100. {remedy}"
        )
    sums = outputs.sum(1, dtype=np.float64)
    wrong = np.flatnonzero(np.abs(sums - 1) > SUM_TOLERANCE)
    if len(wrong):
        raise InputError(
            f"{table.path}, row {table.rows[wrong[0]]}, columns '{columns[0]}' to '{columns[-1]}': "
            f"the probabilities sum to {sums[wrong[0]]:.4g}, not 1 "
            f"({counted(len(wrong), 'such row')}). Give every class a column, and normalise each "
            f"row. {remedy}"
        )


def _repeats(ids: NDArray[np.object_]) -> int:
    given = [name for name in ids if name is not None]
    return len(given) - len(set(given))
