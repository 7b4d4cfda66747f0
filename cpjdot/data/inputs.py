"""Any input as a `Domain`."""

from pathlib import Path

import numpy as np

from cpjdot.data.digits import read_digits, read_mnist
from cpjdot.data.domain import Domain, texts
from cpjdot.data.tables import read_table
from cpjdot.settings.data import DataSettings

BUILT_IN = {"mnist": read_mnist, "digits": read_digits}


def read_samples(path: str | Path, data: DataSettings | None = None) -> Domain:
    if str(path) in BUILT_IN:
        return BUILT_IN[str(path)]()
    table = read_table(path)
    named = {key: table.find(key) for key in ("id", "label", "group", "split")}
    text = {key: table.text(column) for key, column in named.items() if column}
    plain = [column for column in table.columns if column not in named.values()]
    listed = table.find("features")
    return Domain(
        str(path),
        text.get("id", texts(map(str, table.rows))),
        text.get("label", np.full(len(table), None)),
        text.get("group"),
        text.get("split"),
        features=table.vectors(listed) if listed else table.numbers(plain),
        feature_names=None if listed else tuple(plain),
    )
