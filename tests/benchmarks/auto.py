"""The cost of `--config auto`: training against its peer, and predicting against the release."""

import contextlib
import io
import tempfile
import time
from pathlib import Path

from cpjdot.auto.peer import assess_peer
from cpjdot.data.load import load_task
from cpjdot.settings.loading import load_settings
from pipelines import train
from pipelines.runs.perform import perform_run
from tests.benchmarks.measure import (
    NO_RELEASE,
    not_measured,
    output_flags,
    overhead,
    run_module,
    run_script,
)

# Noise keeps the rows from being those of the pool.
PREDICT = """
import sys, time
import numpy as np
from cpjdot.data.inputs import read_samples
from cpjdot.predictor import Predictor
model, rows = Predictor.load(sys.argv[1]), read_samples(sys.argv[2]).features
generator = np.random.default_rng(0)
rows = rows[generator.integers(len(rows), size=int(sys.argv[3]))]
rows += generator.normal(0, 0.1 * rows.std(), rows.shape).astype(np.float32)
seconds = []
for _ in range(3):
    started = time.perf_counter()
    model.predict(rows)
    seconds.append(time.perf_counter() - started)
print(min(seconds))
"""


def auto_rows(bench):
    labels = 310 if bench.features else 100
    paths = {f"data.{role}": str(path) for role, path in bench.tables().items()}
    changes = paths | {"data.labels": labels}
    flags = [f"--set={key}={value}" for key, value in changes.items()]
    settings = load_settings("auto", changes)
    peer, task = settings.override({"method.name": "peer"}), load_task(settings)
    rounds, data = bench.size(3, 1), f"{bench.data_name}, {labels} labels"

    def fastest(work):
        seconds = []
        for number in range(rounds):
            started = time.perf_counter()
            work(number)
            seconds.append(time.perf_counter() - started)
        return min(seconds)

    theirs = fastest(lambda _: assess_peer(task, peer))
    ours = fastest(lambda _: perform_run(settings, task))
    yield overhead(f"Fitting and testing `auto`, {data}", ours, "the peer", theirs, 3)

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def command(number):
            places = f"--out={folder / str(number)}", f"--tracking-uri=sqlite:///{folder}/m.db"
            with contextlib.redirect_stdout(io.StringIO()):
                train.main(["--config=auto", *flags, *places])

        work = "`pipelines.train --config auto` without imports, with its files and MLflow"
        ours = fastest(command)
        theirs = fastest(lambda _: assess_peer(load_task(peer), peer))
        yield overhead(work, ours, "the peer, with reading", theirs, 3)

        rows = bench.size(10_000, 100)
        work = f"Predicting {rows:,} rows with `auto`, {data}"
        if bench.release is None:
            yield not_measured(work, NO_RELEASE)
            return
        released = [*flags[:-1], "--set=train.steps=12", *output_flags(folder)]
        run_module("pipelines.train", *released, checkout=bench.release)
        target = settings.data.inputs()[1]
        ours = run_script(PREDICT, folder / "0", target, rows)
        theirs = run_script(PREDICT, folder / "out", target, rows, checkout=bench.release)
        yield overhead(work, ours, "a released model", theirs, 20)
