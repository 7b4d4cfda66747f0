"""Kill sweeps with SIGKILL at random moments, and count the work lost or repeated.

    python -m tests.benchmarks.kills [--kills 50]

Half the kills go to a sweep that trains on tables, and half to `--config auto` on photos. Each
launch starts its own Ray. Purely random moments would mostly fall in start-up, so each kill is
drawn within a phase: start-up, embedding, the search, or its conclusion.
"""

import argparse
import random
import re
import subprocess
import sys
import tempfile
from collections import Counter
from operator import ne
from pathlib import Path

from cpjdot.data.load import load_task
from cpjdot.files.storage import read_json
from cpjdot.settings.loading import load_settings
from cpjdot.training import train
from pipelines.command.cli import positive_int
from tests.photos import TINY, write_photos
from tests.tune.harness import (
    PATIENCE,
    assert_records_agree,
    descendants,
    is_alive,
    launched,
    stored_trials,
    wait_for,
    write_inputs,
)

TRIALS_PER_KILL = 3
PHOTOS_PER_KILL = 200


class Experiment:
    """A sweep in `folder`, and all that has been seen of it between kills."""

    def __init__(self, folder, flags, kills, seed):
        self.random = random.Random(seed)
        self.out, self.log, self.cache = folder / "sweep", folder / "log", folder / "cache"
        self.uri = f"sqlite:///{folder}/mlflow.db"
        self.flags = [*flags, "--max-concurrent=2", f"--out={self.out}"]
        self.flags += [f"--tracking-uri={self.uri}"]
        self.total = max(6, TRIALS_PER_KILL * kills)
        self.seen, self.embedded = {}, {}
        self.lost, self.interrupted, self.helpers, self.embedded_again = set(), set(), set(), set()
        folder.mkdir(exist_ok=True)
        self.log.touch()

    def launch(self):
        flags = [*self.flags, f"--trials={self.total}"]
        return launched(flags, self.log, CPJDOT_CACHE=str(self.cache))

    def run(self, phases):
        for number, phase in enumerate(phases, 1):
            while not self.kill_in(phase):
                pass
            done = f"{len(self.embedded)} images embedded, {len(self.seen)} trials finished"
            print(f"Kill {number} in {phase}: {done}", flush=True)
        with self.launch() as driver:
            assert driver.wait(PATIENCE) == 0, self.log.read_text()
        self.observe()
        states = dict(Counter(trial.state.name for trial in self.seen.values()))
        print(f"Of {self.total} trials, {len(self.interrupted)} were interrupted. Now: {states}")
        return {
            "Trials lost": len(self.lost) + max(0, self.total - len(self.seen)),
            "Trials repeated": self.repeated(),
            "Stored features lost or made again": len(self.embedded_again),
            "Processes left behind": sum(map(is_alive, self.helpers)),
        }

    def features(self):
        return {path: path.stat().st_mtime_ns for path in self.cache.rglob("[!.]*.safetensors")}

    def kill_in(self, phase):
        """Return whether the launch was still running when its moment came."""
        left = self.total - len(self.seen)
        if phase in ("search", "end") and left < 4:
            self.total += 4  # so that the phase has work to interrupt
        printed = len(self.log.read_text())
        sign, longest = {
            "start-up": ("", 10),
            "embedding": ("Running|Resuming", 0.1),
            "search": (r"\] trial \d+ ", 0.5),
            "end": ("Retraining|Fitting|trials: ", 5),
        }[phase]

        def has_begun():
            embeds = phase == "embedding" and len(self.features()) > len(self.embedded)
            return embeds or re.search(sign, self.log.read_text()[printed:])

        with self.launch() as driver:
            wait_for(has_begun, driver)
            try:
                driver.wait(self.random.uniform(0, longest))
            except subprocess.TimeoutExpired:
                self.helpers |= descendants(driver.pid).keys()
            alive = driver.poll() is None
        self.observe()
        return alive

    def observe(self):
        trials = {trial.number: trial for trial in stored_trials(self.out)}
        self.lost |= {number for number, trial in self.seen.items() if trials.get(number) != trial}
        self.seen |= {n: trial for n, trial in trials.items() if trial.state.is_finished()}
        self.interrupted |= {n for n, trial in trials.items() if trial.state.name == "RUNNING"}
        features = self.features()
        self.embedded_again |= {p for p, made in self.embedded.items() if features.get(p) != made}
        self.embedded |= features

    def repeated(self):
        announced = Counter(re.findall(r"\] trial (\d+) ", self.log.read_text()))
        points = Counter(tuple(trial.params.items()) for trial in self.seen.values())
        return sum(count - 1 for count in (*announced.values(), *points.values()))

    def altered(self):
        """Interrupted trials whose curve differs from that of an uninterrupted run."""
        settings = load_settings(self.out / "best.yaml", {"seed": 0})
        task, count = load_task(settings), 0
        for number in self.interrupted:
            trial = self.seen[number]
            history = train(settings.override(trial.params), task, device="cpu").history
            curve = [record["validation/set_size"] for record in history]
            stored = list(trial.intermediate_values.values())
            count += stored != curve[: len(stored)]
        return count


def phases_of(kills, embedding=0):
    ending = max(1, kills // 7)
    middle = ["start-up" if kill % 5 == 2 else "search" for kill in range(kills)]
    return [*["embedding"] * embedding, *middle[embedding + ending :], *["end"] * ending][:kills]


def on_tables(folder, kills, seed):
    sweep = Experiment(folder, [*write_inputs(folder), "--set=train.steps=300"], kills, seed)
    faults = sweep.run(phases_of(kills))
    assert_records_agree(sweep.out, sweep.uri)
    return faults | {"Interrupted trials with another curve": sweep.altered()}


def on_photos(folder, kills, seed):
    embedding = max(1, kills // 4)
    write_photos(folder / "source", PHOTOS_PER_KILL * (embedding + 1))
    write_photos(folder / "target", 90, seed=1, shift=30)
    flags = ["--config=auto", *(f"--{name}={folder / name}" for name in ("source", "target"))]
    changes = f"model.backbone={TINY}", "model.weights=none", "model.image_size=14"
    flags += [f"--set={change}" for change in changes]
    sweep, spared = (Experiment(folder / name, flags, kills, seed) for name in ("hit", "spared"))
    faults = sweep.run(phases_of(kills, embedding))
    spared.total = sweep.total
    spared.run([])

    def results(of):
        trials = [(trial.params, trial.values) for _, trial in sorted(of.seen.items())]
        return [*trials, read_json(of.out / "summary.json")["set_size"]]

    differing = sum(map(ne, results(sweep), results(spared)))
    return faults | {"Results unlike those of a sweep without kills": differing}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=positive_int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    faults = Counter()
    for experiment, kills in ((on_tables, args.kills // 2), (on_photos, -(-args.kills // 2))):
        with tempfile.TemporaryDirectory() as folder:
            faults.update(experiment(Path(folder), kills, args.seed))
    print(*(f"{name}: {count}" for name, count in faults.items()), sep="\n")
    return any(faults.values())


if __name__ == "__main__":
    sys.exit(main())
