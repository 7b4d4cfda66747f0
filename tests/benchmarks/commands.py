"""Commands as a user runs them, from start to exit."""

import json
import tempfile
from pathlib import Path

import pandas as pd

from tests.benchmarks.measure import (
    CHECKOUT,
    NO_RELEASE,
    Row,
    duration,
    not_measured,
    output_flags,
    overhead,
    run_module,
)

JOBS = ("train", "evaluate", "predict", "embed", "check", "compare")
COMMANDS = ("tune.search", *(f"pipelines.{job}" for job in JOBS))
INPUTS = {"pipelines.evaluate": ["."], "pipelines.predict": [".", "."], "pipelines.embed": ["."]}


def run_sweep(*flags):
    """The command's usage, and its table of trials."""
    with tempfile.TemporaryDirectory() as folder:
        usage = run_module("tune.search", *flags, *output_flags(Path(folder)))
        return usage, pd.read_parquet(Path(folder) / "out" / "trials.parquet")


def sweep_rows(bench):
    count = bench.size(40, 2)
    flags = [f"--{role}={path}" for role, path in bench.tables().items()]
    flags += bench.size([], ["--set", "train.steps=12", "--seeds", 1])
    usage, trials = run_sweep("--trials", count, *flags)
    workers = max(
        ((trials.started <= moment) & (moment < trials.ended)).sum() for moment in trials.started
    )
    floor = f"its trials' training ÷ {workers} workers", trials.train_seconds.sum() / workers
    searching = (trials.ended.max() - trials.started.min()).total_seconds()
    work = f"A {count}-trial sweep on {bench.data_name}, first trial's start to last trial's end"
    yield overhead(work, searching, *floor, 1.3)
    work = "The whole command, with start-up, retraining, evaluation and report"
    yield overhead(work, usage.seconds, *floor, 1.3)


def default_sweep_rows(bench):
    """The README's first command beside the release's, in turns, each at its faster of two runs."""
    work = "`python -m tune.search --space crm --trials 20`, whole command"
    if bench.release is None:
        yield not_measured(work, NO_RELEASE)
        return
    flags = ["--space", "crm", "--trials", bench.size(20, 2)]
    flags += bench.size([], ["--set", "train.steps=12", "--seeds", 1])

    def sweep(checkout):
        with tempfile.TemporaryDirectory() as name:
            usage = run_module("tune.search", *flags, *output_flags(Path(name)), checkout=checkout)
            summary = json.loads((Path(name) / "out" / "summary.json").read_text())
        return usage.seconds, summary["set_size"]["mean"]

    rounds = [(sweep(CHECKOUT), sweep(bench.release)) for _ in range(bench.size(2, 1))]
    (ours, our_size), (theirs, their_size) = map(min, zip(*rounds, strict=True))
    yield overhead(
        f"{work}; sets of {our_size:.2f}",
        ours,
        f"the release, sets of {their_size:.2f}",
        theirs,
        0.6,
    )


def startup_rows(bench):
    commands = COMMANDS[: bench.size(None, 1)]
    for work, flags, status in [
        ("`--help`", ["--help"], 0),
        ("A mistyped setting", ["--set", "train.stepz=1"], 2),
    ]:
        times = {
            command: min(
                run_module(command, *INPUTS.get(command, []), *flags, status=status).seconds
                for _ in range(bench.size(3, 1))
            )
            for command in commands
        }
        slowest = max(times, key=times.get)
        work += f", slowest of {len(times)} commands"
        yield Row(work, duration(times[slowest]), "", f"`{slowest}`", "< 1 s", times[slowest] < 1)
