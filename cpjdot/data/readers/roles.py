"""The columns of a table that hold its labels and its images, under the names people give them."""

import json
import re
from collections.abc import Collection

import pyarrow as pa

from cpjdot.data.domain import Texts, texts
from cpjdot.data.tables.table import Table
from cpjdot.names import listing, name_key, word_key

LABEL_COLUMNS = (
    *("labels", "label_name", "class_name", "classname", "class_label", "class", "category"),
    *("diagnosis", "dx", "species", "breed", "true_label", "true_class", "ground_truth"),
    *("target", "y_true", "class_id", "label_id", "y"),
)
_FILE_COLUMN = re.compile(
    r"(image|img|file|photo|picture)s?(_?(file_?)?(path|name|file|id|index))?|(rel|full)_?path|fname"
)


def label_column(
    table: Table, chosen: str, features: Collection[str] = ()
) -> tuple[str | None, list[str]]:
    """The column that `data.label_column` names, else `label`, else the only likely one."""
    taken = set(map(name_key, features))
    wanted = ["label"] if chosen == "auto" else [chosen, "label"]
    if column := table.find(*(name for name in wanted if name_key(name) not in taken)):
        if chosen != "auto" and name_key(column) != name_key(chosen):
            return column, [f"{table.path} has no column {chosen}, so its labels are in {column}."]
        return column, []
    if chosen != "auto":
        return None, [] if chosen == "label" else [f"{table.path} has no column {chosen}."]
    by_key = {word_key(c): c for c in table.columns if name_key(c) not in taken}
    likely = [by_key[key] for key in LABEL_COLUMNS if key in by_key]
    cells = {column: table.text(column) for column in likely if _holds_names(table, column)}
    if not cells:
        return None, []
    first, *others = cells
    if all(is_renaming(cells[first], cells[other]) for other in others):
        return first, [f"{table.path}: the labels are read from the column {first}."]
    return None, [
        f"Any of the columns {listing(cells)} of {table.path} could hold the labels. Choose one "
        f"as in --set data.label_column={first}."
    ]


def is_renaming(one: Texts, other: Texts) -> bool:
    """Whether two columns divide the rows alike."""
    return len(set(zip(one, other, strict=True))) == len(set(one)) == len(set(other))


def file_columns(table: Table, chosen: str) -> tuple[str | None, list[str]]:
    """The column that surely names or holds the images, or else those that might."""
    if column := table.find(*([] if chosen == "auto" else [chosen]), "path"):
        return column, []
    if column := next((c for c in table.columns if holds_images(table, c)), None):
        return column, []
    if chosen == "path":
        return None, []
    likely = [c for c in table.columns if _FILE_COLUMN.fullmatch(word_key(c))]
    likely.sort(key=lambda column: word_key(column).endswith(("id", "index")))
    likely += [column for column in table.columns if name_key(column) in ("id", "name", "id_code")]
    return None, [column for column in likely if _holds_names(table, column)]


def is_file_column(column: str) -> bool:
    """Whether the name alone says that it is about files, as `id` does not."""
    return bool(_FILE_COLUMN.fullmatch(word_key(column)))


def embedded_images(table: Table, column: str) -> tuple[Texts, Texts] | None:
    """The bytes in each cell, and the path beside them, as Hugging Face stores an image."""
    if not holds_images(table, column):
        return None
    cells = [c if isinstance(c, dict) else {"bytes": c} for c in table.cells[column].to_pylist()]
    return texts(c.get("bytes") for c in cells), texts(c.get("path") for c in cells)


def class_names(table: Table, column: str) -> tuple[str, ...]:
    """Return the names that Hugging Face stores for a column's class numbers, if it does."""
    try:
        names = json.loads(table.metadata[b"huggingface"])["info"]["features"][column]["names"]
        return tuple(map(str, names))
    except (KeyError, TypeError, ValueError):
        return ()


def holds_images(table: Table, column: str) -> bool:
    kind = table.cells[column].type
    if pa.types.is_struct(kind):
        return kind.get_field_index("bytes") >= 0
    is_binary = pa.types.is_binary(kind) or pa.types.is_large_binary(kind)
    # Old writers store text as bytes too. No image is this short, or free of control codes.
    first = (
        next((cell.as_py() for cell in table.cells[column] if cell.is_valid), b"")
        if is_binary
        else b""
    )
    return len(first) > 32 and min(first) < ord("\t")


def _holds_names(table: Table, column: str) -> bool:
    """Whether the cells are texts or whole numbers, and no lists or measurements."""
    if not table.is_flat(column):
        return False
    names = set(table.text(column)) - {None}
    return bool(names) and not any(re.fullmatch(r"-?\d*[.,]\d*[1-9]\d*", n) for n in names)
