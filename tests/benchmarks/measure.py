"""What the benchmarks share: their data, two ways to take a time, and the rows of the table."""

import json
import os
import subprocess
import sys
import time
from collections import defaultdict
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from cpjdot.data.load import load_task
from cpjdot.settings.loading import load_settings

METHODS = ("cpjdot", "cpjdot-plus")
CHECKOUT = Path(__file__).parents[2]
NO_RELEASE = "give `--release`"
HEADER = "| Work | Ours | Against | Result | Target | Verdict |\n|---|---|---|---|---|---|"


@dataclass(frozen=True)
class Bench:
    """`features` is the folder of the Office-31 tables, or None for the built-in digits.

    `release` is a checkout of the first release. Rows that compare with it need one.
    `photos` is the folder of Office-31's images, or None for generated ones.
    """

    features: Path | None = None
    quick: bool = False
    release: Path | None = None
    photos: Path | None = None

    @property
    def data_name(self):
        return "Office-31" if self.features else "digits"

    def tables(self):
        domains = {"source": "webcam", "target": "amazon"} if self.features else {}
        return {role: self.features / f"office31_{name}.parquet" for role, name in domains.items()}

    def settings(self, method, changes=None):
        paths = {f"data.{role}": str(path) for role, path in self.tables().items()}
        steps = {"train.steps": 10} if self.quick else {}
        return load_settings(None, {"method.name": method, **paths, **(changes or {}), **steps})

    def size(self, full, quick):
        return quick if self.quick else full


@cache
def task_of(bench):
    return load_task(bench.settings("st"))


class Row(NamedTuple):
    """`met` is None where there is no target, or nothing was measured."""

    work: str
    ours: str
    against: str
    result: str
    target: str = ""
    met: bool | None = None

    def markdown(self, judged=True):
        verdict = "" if self.met is None or not judged else "met" if self.met else "**missed**"
        return f"| {' | '.join([*self[:-1], verdict])} |"


def faster(work, ours, peer, theirs, at_least=None):
    ratio = theirs / ours
    goal = (f"≥ {at_least:g}×", ratio >= at_least) if at_least else ()
    return Row(work, duration(ours), f"{peer}: {duration(theirs)}", f"{ratio:.2f}× faster", *goal)


def overhead(work, ours, floor, theirs, at_most):
    ratio = ours / theirs
    against, result = f"{floor}: {duration(theirs)}", f"{ratio:.2f}× its time"
    return Row(work, duration(ours), against, result, f"≤ {at_most:g}×", ratio <= at_most)


def not_measured(work, reason):
    return Row(work, "", "", f"not measured: {reason}")


def duration(seconds):
    return f"{1000 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def race(contenders, rounds):
    """Each contender's seconds for the same work, with the machine's noise taken out.

    A contender is a function that sets up, untimed, and returns an iterator that does the work
    piece by piece. They take turns at each piece, and a piece counts at its fastest round.
    """
    times = defaultdict(list)
    for _ in range(rounds):
        torch.manual_seed(0)
        running = {name: start() for name, start in contenders.items()}
        while running:
            for name, pieces in list(running.items()):
                started = _now()
                if next(pieces, StopIteration) is StopIteration:
                    del running[name]
                times[name].append(_now() - started)
    return {
        name: float(np.reshape(all_, (rounds, -1)).min(0).sum()) for name, all_ in times.items()
    }


def _now():
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter()


class Usage(NamedTuple):
    seconds: float
    peak_bytes: int


# A child's peak memory starts at its parent's, so the parent has to be a small, fresh process.
_WATCHER = """
import resource, subprocess, sys, time
started = time.perf_counter()
status = subprocess.call(sys.argv[1:], stdout=sys.stderr)
print(time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(status)
"""


def run_module(module, *arguments, status=0, checkout=CHECKOUT):
    """Time `python -m module …` from start to exit, and take its largest process's peak memory."""
    command = [sys.executable, "-m", module, *map(str, arguments)]
    seconds, peak = _python(module, _WATCHER, command, checkout, status).split()
    return Usage(float(seconds), int(peak) * (1 if sys.platform == "darwin" else 1024))


def run_script(source, *arguments, checkout=CHECKOUT):
    """Run Python source on a checkout's code, and return the JSON on the last line it prints."""
    return json.loads(_python("A script", source, arguments, checkout).splitlines()[-1])


def _python(name, source, arguments, checkout, status=0):
    # The path puts the checkout before an installed cpjdot, in Ray's workers too.
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    command = [sys.executable, "-c", source, *map(str, arguments)]
    done = subprocess.run(
        command, cwd=checkout, env=environment, capture_output=True, text=True, check=False
    )
    if done.returncode != status:
        raise RuntimeError(f"{name} exited with {done.returncode}:\n{done.stderr[-3000:]}")
    return done.stdout


def output_flags(folder):
    return "--out", folder / "out", "--tracking-uri", f"sqlite:///{folder / 'mlflow.db'}"
