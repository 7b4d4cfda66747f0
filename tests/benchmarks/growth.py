"""Time and peak memory of whole commands, at the usual size and at ten times that.

What a tiny job takes is subtracted from both, or start-up would hide even quadratic growth.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from cpjdot.data.predictions import write_predictions
from tests.benchmarks.commands import run_sweep
from tests.benchmarks.measure import Row, Usage, duration, output_flags, run_module
from tests.benchmarks.splits import generated_predictions

CLASSES, WIDTH, LABELLED_ROWS = 31, 384, 1000
GROWTH_LIMIT = 12
# Smaller differences between two runs of a command are noise.
RESOLUTION = Usage(seconds=1.0, peak_bytes=10**8)


def pool_rows(bench):
    def train(pool):
        with tempfile.TemporaryDirectory() as name:
            flags = [f"--set={key}={path}" for key, path in write_domains(Path(name), pool).items()]
            flags += bench.size([], ["--set", "train.steps=12"])
            return run_module("pipelines.train", *flags, *output_flags(Path(name)))

    usual = bench.size(100_000, 600)
    work = f"`pipelines.train`, a pool of {10 * usual:,} rows × {WIDTH} features"
    yield growth_row(work, train, 100, usual, gigabytes=8)


def trial_rows(bench):
    def search(trials):
        usage, table = run_sweep("--trials", trials, "--seeds", 1, "--set", "train.steps=30")
        # Starting Ray varies by more than these trials take.
        return usage._replace(seconds=(table.ended.max() - table.started.min()).total_seconds())

    usual = bench.size(30, 1)
    work = f"`tune.search`, {10 * usual} trials of 30 steps, first start to last end"
    yield growth_row(work, search, 1, usual)


def prediction_rows(bench):
    def evaluate(rows):
        with tempfile.TemporaryDirectory() as name:
            table = Path(name) / "predictions.parquet"
            write_predictions(table, generated_predictions(rows, 100))
            return run_module("pipelines.evaluate", table, *output_flags(Path(name)))

    usual = bench.size(100_000, 200)
    work = f"`pipelines.evaluate`, {10 * usual:,} rows × 100 classes"
    yield growth_row(work, evaluate, 200, usual, gigabytes=4)


def growth_row(work, run, tiny, usual, gigabytes=None):
    floor, small, large = run(tiny), run(usual), run(10 * usual)
    time, memory = (
        (after - start) / max(before - start, least)
        for start, before, after, least in zip(floor, small, large, RESOLUTION, strict=True)
    )
    ours, *against = (
        f"{duration(u.seconds)}, {u.peak_bytes / 1e9:.2f} GB" for u in (large, small, floor)
    )
    target, met = f"≤ {GROWTH_LIMIT}×", max(time, memory) <= GROWTH_LIMIT
    if gigabytes:
        target, met = f"{target}, ≤ {gigabytes} GB", met and large.peak_bytes <= 1e9 * gigabytes
    result = f"{time:.1f}× time, {memory:.1f}× memory"
    return Row(work, ours, f"{usual:,}: {against[0]}; {tiny}: {against[1]}", result, target, met)


def write_domains(folder, pool):
    """Write a source, a target and a pool, and return the settings that name them."""
    generator = np.random.default_rng(0)
    centres = 0.25 * generator.standard_normal((CLASSES, WIDTH), dtype=np.float32)
    paths = {}
    for role, rows in {"source": LABELLED_ROWS, "target": LABELLED_ROWS, "unlabeled": pool}.items():
        labels = generator.integers(CLASSES, size=rows)
        features = generator.standard_normal((rows, WIDTH), dtype=np.float32)
        features += centres[labels] + 0.3 * (role != "source")
        columns = {"label": [f"c{n}" for n in labels]} if role != "unlabeled" else {}
        paths[f"data.{role}"] = path = str(folder / f"{role}.parquet")
        pd.DataFrame(columns | {"features": list(features)}).to_parquet(path)
    return paths
