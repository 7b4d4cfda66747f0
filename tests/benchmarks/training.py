"""Training one default model on features: beside the release, and beside a busy core."""

import json
import os
import subprocess
import sys
from contextlib import contextmanager

import numpy as np

from cpjdot.compat.settings import released_values
from tests.benchmarks.measure import NO_RELEASE, faster, not_measured, overhead, run_script

# It uses only what the release has too. The first, short run pays for lazy imports.
_TRAIN = """
import json, sys, time, torch
from cpjdot.config import load_settings
from cpjdot.conformal.evaluation import evaluate
from cpjdot.data.load import load_task
from cpjdot.data.predictions import Predictions
from cpjdot.training import train

changes, seeds, threads = json.loads(sys.argv[1])
torch.set_num_threads(threads)
runs = []
for seed in range(seeds):
    settings = load_settings(None, changes | {"seed": seed})
    task = load_task(settings)
    if not seed:
        train(settings.override({"train.steps": 6}), task, device="cpu")
    started = time.perf_counter()
    model = train(settings, task, device="cpu").model
    seconds = time.perf_counter() - started
    heldout, validation = (
        Predictions(task.classes, model(torch.tensor(part.features)).detach().numpy(), part.labels)
        for part in (task.heldout, task.validation)
    )
    metrics = evaluate(heldout, settings.eval, validation=validation).metrics()
    runs.append([seconds, float(metrics["set_size"].mean())])
print(json.dumps(runs))
"""


def training_rows(bench):
    work = f"Training one default model on {bench.data_name} features"
    if bench.release is None:
        yield not_measured(work, NO_RELEASE)
        return
    same_split = {key: value for key, value in released_values().items() if key.startswith("data.")}
    ours, our_size = _train(bench, changes=same_split)
    theirs, their_size = _train(bench, checkout=bench.release)
    peer = f"the release, sets of {their_size:.2f}"
    row = faster(f"{work}; sets of {our_size:.2f}", ours, peer, theirs, 5)
    yield row._replace(target=f"{row.target}, no larger", met=row.met and our_size <= their_size)


def busy_core_rows(bench):
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
    quiet, _ = _train(bench)
    with _busy_core():
        busy, _ = _train(bench, threads=cores)
    work = f"Training on features with torch set to {cores} threads, while a program holds a core"
    yield overhead(work, busy, "one quiet core", quiet, 1.5)


def _train(bench, *, changes=None, threads=1, **where):
    """The median seconds and the mean held-out set size, over five seeds."""
    values = {f"data.{role}": str(path) for role, path in bench.tables().items()}
    values |= (changes or {}) | bench.size({}, {"train.steps": 10})
    job = json.dumps([values, bench.size(5, 1), threads])
    seconds, sizes = zip(*run_script(_TRAIN, job, **where), strict=True)
    return np.median(seconds), np.mean(sizes)


@contextmanager
def _busy_core():
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as process:
        try:
            yield
        finally:
            process.kill()
