"""Columns such as age and site, which `data.side_columns` asks to use beside the images.

They travel as text until the source has decided which are numbers and which are categories.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from cpjdot.data.coding import Categories, Coding, Numbers, fit_coding
from cpjdot.data.domain import Domain, Domains, Texts, blanks
from cpjdot.data.tables.table import Table
from cpjdot.errors import InputError
from cpjdot.names import Alert, listing, name_key
from cpjdot.settings.data import DataSettings


def with_side_cells(domain: Domain, found: Mapping[str, Texts], wanted: Sequence[str]) -> Domain:
    """Attach the `wanted` columns, blank where they were not `found`."""
    if not found:
        return domain
    cells = np.stack([found.get(name, blanks(len(domain))) for name in wanted], axis=1)
    return replace(domain, side_cells=cells, side_names=tuple(found))


def code_side(domains: Domains, data: DataSettings) -> Domains:
    """Fit a coding of the side columns on the source, and give both domains their `side`."""
    if not (names := data.side_columns):
        return domains
    for domain in (domains.source, domains.target):
        if absent := [name for name in names if name not in domain.side_names]:
            raise InputError(
                f"data.side_columns names {listing(absent)}, which {domain.name} lacks. Add the "
                "columns to its table, or to a sheet such as metadata.csv in its folder."
            )
    table = _table(domains.source, names)
    declared = () if data.categorical == "auto" else set(map(name_key, data.categorical))
    numbers = [n for n in names if table.is_numeric(n) and name_key(n) not in declared]
    categories = [name for name in names if name not in numbers]
    values, cells = _columns(table, numbers, categories)
    coding = fit_coding(numbers, values, categories, cells)
    source, target = (encode_side(d, coding, names) for d in (domains.source, domains.target))
    return replace(domains, source=source, target=target, side_coding=coding)


def encode_side(domain: Domain, coding: Coding, names: Sequence[str]) -> Domain:
    """Turn the side cells into `side`. It stays None unless the input has all of the columns."""
    if absent := [name for name in names if name not in domain.side_names]:
        text = f"{domain.name} lacks the side columns {listing(absent)}."
        return replace(domain, side_cells=None).noting(Alert(text))
    numbers, cells = _columns(_table(domain, names), coding.number_names, coding.category_names)
    cells = coding.respell(cells)
    domain = replace(domain, side=coding.encode(numbers, cells), side_cells=None)
    return domain.noting(*coding.notices(domain.name, numbers, cells))


def _table(domain: Domain, names: Sequence[str]) -> Table:
    columns = [pa.array(cells, pa.string()) for cells in np.asarray(domain.side_cells).T]
    # Its rows are called by their ids, since they may come from several sheets.
    return Table(Path(domain.name), pa.table(columns, names=list(names)), np.asarray(domain.ids))


def _columns(
    table: Table, numbers: Sequence[str], categories: Sequence[str]
) -> tuple[Numbers, Categories | None]:
    cells = np.stack([table.text(name) for name in categories], axis=1) if categories else None
    return table.numbers(numbers, allow_missing=True), cells
