"""Turn images into a feature table, with the backbone that the `model` settings describe."""

import argparse
import logging
from contextlib import closing, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from cpjdot.data.provenance import MODEL_KEY, WEIGHTS_KEY
from cpjdot.errors import InputError
from cpjdot.files.storage import FORMAT_VERSION, atomic
from cpjdot.settings import Settings
from pipelines.cluster.connection import Cluster, open_cluster
from pipelines.cluster.flags import add_ray_flags, asks_for_ray
from pipelines.command.cli import new_parser, output_folder, run_command, settings_from
from pipelines.command.output_file import output_file

if TYPE_CHECKING:
    from cpjdot.data.domain import Domain
    from cpjdot.models.embedding import Embedder

logger = logging.getLogger("pipelines.embed")  # as a command, __name__ is "__main__"

ROW_GROUP_ROWS = 2048


def parse_args() -> argparse.Namespace:
    parser = new_parser("pipelines.embed", __doc__)
    parser.add_argument("input", metavar="INPUT", help="a folder, a list file or a table of paths")
    parser.add_argument("--out", type=Path, help="a .parquet file (default: a new one under runs/)")
    add_ray_flags(parser, otherwise="embed in this process")
    return parser.parse_args()


def main() -> None:
    args = parse_args()
    settings = settings_from(args)
    out = args.out or output_folder(None, "embed") / "features.parquet"
    file = output_file(out, (".parquet",), _is_feature_table)
    with open_cluster(args) if asks_for_ray(args) else nullcontext() as cluster:
        rows, width = embed(args.input, settings, file, cluster)
    print(f"Wrote {rows:,} samples × {width:,} features to {out}")


def embed(
    images: str | Path, settings: Settings, out: Path, cluster: Cluster | None = None
) -> tuple[int, int]:
    """Write the table, and return its numbers of rows and features."""
    from cpjdot.data.checks.integrity import contrast_notices, verify_images
    from cpjdot.data.groups.subjects import trusted_groups
    from cpjdot.data.images.levels import level_rule, shared_levels
    from cpjdot.data.inputs import read_samples

    samples = read_samples(images, settings.data)
    if samples.paths is None:
        raise InputError(
            f"{images} holds features already. Give images, or use it as --source or --target."
        )

    from cpjdot.models.backbones import check_backbone
    from cpjdot.models.embedding import Embedder

    check_backbone(settings.model)
    elsewhere = None
    if cluster is not None:
        from pipelines.cluster.embedding import RayExtractor

        cluster.connect([settings.model.backbone], images=True)
        elsewhere = partial(RayExtractor, cluster)
    samples = verify_images(samples, skip_unreadable=settings.data.skip_unreadable)
    groups, on_groups = trusted_groups(samples.name, samples.groups, samples.grouping)
    samples = replace(samples, groups=groups)
    levels = shared_levels([samples.extents])
    on_contrast = contrast_notices(samples, level_rule(settings.model, levels))
    for notice in (*samples.notices, *on_groups, *on_contrast):
        logger.info(notice)
    embedder = Embedder(settings.model, settings.train.workers, levels=levels, elsewhere=elsewhere)
    _write(samples, embedder, out, settings.data.side_columns)
    return len(samples), embedder.width


def _write(samples: "Domain", embedder: "Embedder", out: Path, side_columns: list[str]) -> None:
    """One row group at a time, so that memory does not grow with the number of images."""
    import numpy as np
    import pyarrow as pa
    import pyarrow.parquet as pq

    texts = {
        "id": samples.ids,
        "label": samples.labels,
        "group": samples.groups,
        "split": samples.splits,
    }
    if samples.side_cells is not None:
        side = dict(zip(side_columns, samples.side_cells.T, strict=True))
        texts |= {name: side[name] for name in samples.side_names}
    index = {name: pa.array(v, pa.string()) for name, v in texts.items() if v is not None}
    widths = {"features": embedder.width, "layers": embedder.layers_width}
    widths = {name: width for name, width in widths.items() if width}
    schema = pa.schema(
        dict.fromkeys(index, pa.string())
        | {k: pa.list_(pa.float32(), w) for k, w in widths.items()},
        {
            b"format_version": str(FORMAT_VERSION),
            MODEL_KEY: embedder.settings.model_dump_json(),
            WEIGHTS_KEY: embedder.weights_digest(),
        },
    )
    pending = []
    with (
        atomic(out) as temporary,
        pq.ParquetWriter(temporary, schema, use_dictionary=list(index)) as writer,
        closing(embedder.chunks(np.asarray(samples.paths))) as chunks,
    ):
        for rows, features in chunks:
            parts = zip(np.hsplit(features, [embedder.width]), widths.values(), strict=False)
            vectors = [
                pa.FixedSizeListArray.from_arrays(own.ravel(), width) for own, width in parts
            ]
            pending.append(pa.table([*(v[rows] for v in index.values()), *vectors], schema=schema))
            if rows.stop >= len(samples) or sum(map(len, pending)) >= ROW_GROUP_ROWS:
                writer.write_table(pa.concat_tables(pending))
                pending.clear()


def _is_feature_table(path: Path) -> bool:
    import pyarrow.parquet as pq

    return MODEL_KEY in (pq.read_schema(path).metadata or {})


if __name__ == "__main__":
    run_command(main)
