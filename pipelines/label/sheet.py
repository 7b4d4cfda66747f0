"""The sheet of a draw. The file is the only record of the answers, so a kill loses none."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from cpjdot.data.checks.integrity import verify_images
from cpjdot.data.domain import Domain
from cpjdot.data.groups.subjects import settle_groups
from cpjdot.data.load import read_inputs
from cpjdot.data.matching.classes import match_classes, match_names
from cpjdot.data.matching.columns import coded
from cpjdot.data.readers.label_batches import find_rows
from cpjdot.data.tables.files import read_table
from cpjdot.errors import InputError
from cpjdot.names import Alert, listing
from cpjdot.settings import Settings
from cpjdot.settings.data import DataSettings
from pipelines.report.csv_file import write_csv

logger = logging.getLogger(__name__)

# Each is read as no label, unless it is a class.
CANNOT_TELL = ("?", "no label", "not labelled")

Row = dict[str, str | None]


def read_target(settings: Settings) -> tuple[tuple[str, ...], Domain]:
    """Return the classes, and the target with its cells as written and training's groups."""
    *earlier, own = settings.data.label_files
    sheets = [*earlier, own] if Path(own).exists() else earlier
    data = settings.data.model_copy(update={"label_files": sheets, "use_splits": False})
    source, written = read_inputs(data)
    domains = coded(match_classes(source, written, data, needs_labels=False), data)
    verified = verify_images(domains.target, skip_unreadable=data.skip_unreadable)
    target = settle_groups(replace(domains, target=verified), data).target
    if set(written.ids) == set(map(str, range(len(written)))):
        text = (
            f"{target.name}: its ids are row numbers, counted from 0. Unless a column named id "
            "holds them, sorting or deleting rows would give the labels to other samples."
        )
        target = target.noting(Alert(text))
    for notice in dict.fromkeys(target.notices):
        logger.log(logging.WARNING if isinstance(notice, Alert) else logging.INFO, "%s", notice)
    kept = written.take(np.searchsorted(written.ids, target.ids))
    return domains.classes, replace(kept, labels=target.labels, groups=target.groups)


class Sheet:
    """A CSV file with a row for each drawn sample. Its other rows and columns are kept.

    It is read anew for each step, so that what a spreadsheet saves meanwhile is not overwritten.
    """

    def __init__(
        self,
        path: Path,
        classes: Sequence[str],
        target: Domain,
        drawn: Sequence[str],
        data: DataSettings,
    ) -> None:
        self.path, self.classes, self._data = path, tuple(classes), data
        places = {name: row for row, name in enumerate(target.ids)}
        self.samples = target.take(np.array([places[name] for name in drawn if name in places]))
        self.cannot_tell = next(word for word in CANNOT_TELL if not match_names([word], classes))

    def answers(self) -> list[str | None]:
        """Return each drawn sample's answer: the sheet's, or a label that it had before."""
        _, drawn, label = self._read()
        return [row[label] or own for row, own in zip(drawn, self.samples.labels, strict=True)]

    def write(self, answers: dict[int, str | None] | None = None) -> None:
        """Save the sheet atomically, with these answers by their place in the draw."""
        rows, drawn, label = self._read()
        for at, answer in (answers or {}).items():
            drawn[at][label] = answer
        write_csv(self.path, list(rows[0]), (row.values() for row in rows))

    def _read(self) -> tuple[list[Row], list[Row], str]:
        """Return all rows, those of the drawn samples among them, and the label's column."""
        columns, name, label = ["id", "label"], "id", "label"
        rows: list[Row] = []
        found: dict[int, Row] = {}
        if self.path.exists():
            table = read_table(self.path, self._data.encoding)
            columns, name, label = table.columns, table.find("id") or "", table.find("label") or ""
            if not (name and label):
                raise InputError(
                    f"{self.path} has the columns {listing(columns)}, and needs id and label. "
                    "Add a new file after it, as in --labels drawn.csv."
                )
            cells = zip(*map(table.text, columns), strict=True)
            rows = [dict(zip(columns, own, strict=True)) for own in cells]
            places = find_rows(table, self.samples, name)
            for at, row in zip([] if places is None else places.tolist(), rows, strict=False):
                if at >= 0 and (at not in found or row[label]):
                    found[at] = row
        for at, sample in enumerate(self.samples.ids):
            if at not in found:
                rows.append(found.setdefault(at, dict.fromkeys(columns)))
            found[at][name] = sample  # a spreadsheet may have dropped its leading zeros
        return rows, [found[at] for at in range(len(self.samples))], label
