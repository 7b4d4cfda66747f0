"""Time and peak memory of whole commands, at the usual size and at ten times that."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from cpjdot.data.predictions import write_predictions
from tests.benchmarks.commands import run_sweep
from tests.benchmarks.measure import Row, duration, output_flags, run_module
from tests.benchmarks.splits import generated_predictions

CLASSES, WIDTH = 31, 512
MEMORY_LIMIT = 4e9


def sample_rows(bench):
    def train(samples):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            flags = [*write_domains(folder, samples), *bench.size([], ["--set", "train.steps=12"])]
            return run_module("pipelines.train", *flags, *output_flags(folder))

    usual = bench.size(3000, 600)
    yield _growth(f"`pipelines.train`, {10 * usual:,} samples a domain", usual, train)[0]


def trial_rows(bench):
    def search(trials):
        return run_sweep("--trials", trials, "--seeds", 1, "--set", "train.steps=30")[0]

    usual = bench.size(16, 1)
    yield _growth(f"`tune.search`, {10 * usual} trials of 30 steps", usual, search)[0]


def prediction_rows(bench):
    def evaluate(rows):
        with tempfile.TemporaryDirectory() as name:
            table = Path(name) / "predictions.parquet"
            write_predictions(table, generated_predictions(rows, 100))
            return run_module("pipelines.evaluate", table, *output_flags(Path(name)))

    usual = bench.size(100_000, 200)
    row, peak = _growth(f"`pipelines.evaluate`, {10 * usual:,} rows × 100 classes", usual, evaluate)
    yield row._replace(target=f"{row.target}, ≤ 4 GB", met=row.met and peak <= MEMORY_LIMIT)


def _growth(work, usual, run):
    small, large = run(usual), run(10 * usual)
    time, memory = (after / before for before, after in zip(small, large, strict=True))
    ours, against = (f"{duration(u.seconds)}, {u.peak_bytes / 1e9:.2f} GB" for u in (large, small))
    result = f"{time:.1f}× time, {memory:.1f}× memory"
    row = Row(work, ours, f"{usual:,}: {against}", result, "≤ 10×", max(time, memory) <= 10)
    return row, large.peak_bytes


def write_domains(folder, samples):
    generator = np.random.default_rng(0)
    centres = 0.2 * generator.standard_normal((CLASSES, WIDTH))
    labels = np.arange(samples) % CLASSES
    for role, shift in (("source", 0), ("target", 0.3)):
        features = centres[labels] + generator.normal(shift, size=(samples, WIDTH))
        columns = {"label": [f"c{n}" for n in labels], "features": list(features.astype("float32"))}
        pd.DataFrame(columns).to_parquet(folder / f"{role}.parquet")
        yield f"--{role}={folder / role}.parquet"
