"""Do the sets of a target's own unlabelled samples keep the guarantee, and how does time grow?

Each draw hides all but a few labels of the target, fits from scratch, and checks the sets of the
others against their hidden labels. Sets are left unfilled. Beside them stand the sets that the
saved model, which adapted to those samples, would give.
"""

import argparse
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from cpjdot.auto.backlog import rank_backlog
from cpjdot.auto.fit import Candidates, assess, fit_auto
from cpjdot.data.load import load_task
from cpjdot.settings.loading import load_settings
from tests.benchmarks.coverage import row
from tests.synthetic import blob_task

TASKS = {
    "vidir→rosendahl": (
        "dinov2_small/ham_vidir_modern.parquet",
        "dinov2_small/ham_rosendahl.parquet",
    ),
    "intents": ("intents_authors.parquet", "intents_users.parquet"),
}
LABELS, SOURCE_ROWS, BACKLOG_ROWS = 49, 150, 100


def draw(task, settings):
    """Return the coverage of the backlog's own sets, and of the saved model's."""
    generator = np.random.default_rng(settings.seed)
    rows = generator.permutation(len(task.heldout))
    labels, hidden = (task.heldout.take(own) for own in (rows[:LABELS], rows[-BACKLOG_ROWS:]))
    source = task.source.take(generator.permutation(len(task.source))[:SOURCE_ROWS])
    task = replace(
        task, source=source, validation=labels, unlabeled=hidden.without_labels(), heldout=hidden
    )
    truth = dict(zip(hidden.ids, hidden.labels, strict=True))
    saved = fit_auto([Candidates(task, [settings.method])], settings).model

    def coverage(chunks):
        sets = ((ids, ranks.sets(settings.eval.alpha, never_empty=False)) for ids, ranks in chunks)
        return np.mean([own[at, truth[name]] for ids, own in sets for at, name in enumerate(ids)])

    plain = [(hidden.ids, assess(saved, [task], settings.eval))]
    return coverage(rank_backlog(task, settings)), coverage(plain)


def seconds_for(rows):
    task = blob_task(width=64, rows=100, shots=0)
    task = replace(task, unlabeled=blob_task(width=64, rows=rows).unlabeled)
    started = time.perf_counter()
    for _ in rank_backlog(task, load_settings("auto")):
        pass
    return time.perf_counter() - started


def main(argv=None):
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks.backlog", description=__doc__)
    parser.add_argument("features", type=Path, help="the folder of the views grid's tables")
    parser.add_argument("--draws", type=int, default=200, help="for each task (default: 200)")
    args = parser.parse_args(argv)
    print("| Sets | Draws | Coverage |\n|---|---|---|")
    for name, (source, target) in TASKS.items():
        data = {"root": str(args.features), "source": source, "target": target, "labels": 0}
        settings = load_settings("auto", {"data": data})
        task = load_task(settings)
        found = [draw(task, settings.override({"seed": seed})) for seed in range(args.draws)]
        for kind, values in zip(("sets.csv", "the saved model"), np.transpose(found), strict=True):
            print(row(f"{name}, {kind}", values), flush=True)
    few, many = seconds_for(20_000), seconds_for(200_000)
    print(f"\n200,000 samples take {many / few:.1f} times as long as 20,000.")


if __name__ == "__main__":
    main()
