"""Kill one sweep with SIGKILL at random moments, and count the trials lost or repeated.

    python -m tests.benchmarks.kills [--kills 20]

Each launch starts its own Ray. Purely random moments would mostly fall in start-up, so each kill
is drawn within a phase: start-up, the search, or retraining and reporting.
"""

import argparse
import random
import re
import subprocess
import tempfile
import time
from collections import Counter
from pathlib import Path

from cpjdot.data.load import load_task
from cpjdot.settings.loading import load_settings
from cpjdot.training import train
from pipelines.command.cli import positive_int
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


class Experiment:
    def __init__(self, folder, kills, seed):
        self.random = random.Random(seed)
        self.out, self.log = folder / "sweep", folder / "log"
        self.uri = f"sqlite:///{folder}/mlflow.db"
        self.flags = [*write_inputs(folder), "--set=train.steps=300", "--max-concurrent=2"]
        self.flags += [f"--out={self.out}", f"--tracking-uri={self.uri}"]
        self.total = max(6, TRIALS_PER_KILL * kills)
        self.seen = {}
        self.lost = set()
        self.interrupted = set()
        self.helpers = set()
        self.log.touch()

    def launch(self):
        return launched([*self.flags, f"--trials={self.total}"], self.log)

    def kill_in(self, phase):
        """Return whether the launch was still running when its moment came."""
        left = self.total - len(self.seen)
        if phase != "start-up" and left < 4:
            self.total += 4  # so that the phase has work to interrupt
        printed = len(self.log.read_text())
        sign, longest = {
            "start-up": ("", 15),
            "search": (r"\] trial \d+ ", 1.5),
            "end": ("Retraining|trials: ", 10),
        }[phase]
        with self.launch() as driver:
            wait_for(lambda: re.search(sign, self.log.read_text()[printed:]), driver)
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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=positive_int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    phases = ["start-up" if kill % 5 == 2 else "search" for kill in range(args.kills)]
    for kill in range(max(1, args.kills // 7)):
        phases[-1 - kill] = "end"

    with tempfile.TemporaryDirectory() as folder:
        sweep, started = Experiment(Path(folder), args.kills, args.seed), time.monotonic()
        for number, phase in enumerate(phases, 1):
            while not sweep.kill_in(phase):
                pass
            print(f"Kill {number} in {phase}: {len(sweep.seen)} trials finished", flush=True)
        with sweep.launch() as driver:
            assert driver.wait(PATIENCE) == 0, sweep.log.read_text()
        sweep.observe()
        assert_records_agree(sweep.out, sweep.uri)
        figures = {
            "Kills": dict(Counter(phases)),
            "Trials asked for": sweep.total,
            "Trials finished": dict(Counter(trial.state.name for trial in sweep.seen.values())),
            "Trials interrupted": len(sweep.interrupted),
            "Trials lost": len(sweep.lost) + max(0, sweep.total - len(sweep.seen)),
            "Trials repeated": sweep.repeated(),
            "Interrupted trials with another curve": sweep.altered(),
            "Processes left behind": sum(map(is_alive, sweep.helpers)),
            "Seconds": round(time.monotonic() - started),
        }
    print("Optuna, MLflow, trials.parquet and summary.json agree, and nothing is running.")
    for name, figure in figures.items():
        print(f"{name}: {figure}")


if __name__ == "__main__":
    main()
