"""A folder of Parquet files that make one table, as Hugging Face's hub stores a data set."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from cpjdot.data.domain import Domain, Expected, split_name
from cpjdot.data.matching.columns import joined
from cpjdot.data.readers.files import is_image, relative_ids
from cpjdot.data.readers.sample_tables import read_sample_table
from cpjdot.data.tables.files import read_table
from cpjdot.settings.data import DataSettings

_SHARD = re.compile(r"(.*-)?\d+(-of-\d+)?(-[0-9a-f-]+)?([.-].*)?")


def read_shards(
    folder: Path, files: Sequence[Path], data: DataSettings, expected: Expected
) -> Domain | None:
    """None unless the folder has no images, and tables like `train-00000-of-00002.parquet`."""
    tables = [file for file in files if file.suffix.lower() == ".parquet"]
    named = all(_SHARD.fullmatch(file.stem) or split_name(file.stem) for file in tables)
    if not (tables and named) or any(map(is_image, files)):
        return None
    names = list(relative_ids(tables, folder))
    shards = []
    for file, name in zip(tables, names, strict=True):
        shard = read_sample_table(read_table(file), data, expected)
        split = next(filter(split_name, re.split(r"[/.-]", name)), None)
        if shard.splits is None and split:
            shard = replace(shard, splits=np.full(len(shard), split, dtype=object))
        shards.append(shard)
        expected = expected.like(shards[0])
    return replace(joined(shards, names), name=str(folder))
