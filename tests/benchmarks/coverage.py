"""Does a searched `auto` model keep its coverage?

On each task, the trials run once, as they read no label of the target. Each draw then takes its
labels and test rows from samples that neither the trials nor the heads have seen. Sets are left
unfilled, since filling empty ones would hide a shortfall.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

from cpjdot.auto.fit import Candidates, adapt, add_labels, assess
from cpjdot.auto.tuning import tune_view, view_features, with_tuned, with_tuning_defaults
from cpjdot.data.load import load_task
from cpjdot.settings.loading import load_settings
from tune.space import load_space
from tune.strategy import Strategy
from tune.trials import Trial, best_views, view_name

TASKS = {
    "digits→MNIST": ("digits", "mnist"),
    "vidir→rosendahl": ("ham_vidir_modern.parquet", "ham_rosendahl.parquet"),
    "rosendahl→vidir": ("ham_rosendahl.parquet", "ham_vidir_modern.parquet"),
    "wine": ("wine_white.csv", "wine_red.csv"),
}
LABELS, TEST_ROWS = 99, 200


def searched(settings, task, count):
    """Run a search in this process, and return the task with its best views, and those views."""
    settings = with_tuning_defaults(settings, task)
    space, trials, views = load_space("crm", settings), [], {}
    opening = space.opening_points(settings)
    for number in range(count):
        point = opening[number] if opening[number:] else Strategy(0).propose(space, trials)
        history, views[view_name(number)] = tune_view(settings.override(point), task, device="cpu")
        trials.append(Trial(number, "COMPLETE", point, history))
    best = {name: views[name] for name in (view_name(t.number) for t in best_views(trials))}
    features = {k: view_features(view, settings, task, device="cpu") for k, view in best.items()}
    return with_tuned(task, features), best


def coverages(settings, trials, draws):
    # A budget of no labels leaves test rows that nothing sees. All draws come from those.
    task, _ = searched(settings, load_task(settings), trials)
    model = adapt([Candidates(task, [settings.method])], settings)
    for draw in range(draws):
        rows = np.random.default_rng(draw).permutation(len(task.heldout))
        labels, test = (task.heldout.take(own) for own in (rows[:LABELS], rows[-TEST_ROWS:]))
        own = replace(task, validation=labels, heldout=test)
        ranks = assess(add_labels(model, [own], settings).model, [own], settings.eval)
        sets = ranks.sets(settings.eval.alpha, never_empty=False)
        yield sets[np.arange(len(test)), test.labels].mean()


def main(argv=None):
    parser = argparse.ArgumentParser(
        prog="python -m tests.benchmarks.coverage", description=__doc__
    )
    parser.add_argument("features", type=Path, help="the folder of the views grid's tables")
    parser.add_argument("--draws", type=int, default=100, help="for each task (default: 100)")
    parser.add_argument("--trials", type=int, default=6, help="of each search (default: 6)")
    args = parser.parse_args(argv)
    print("| Task | Draws | Coverage |\n|---|---|---|")
    every = []
    for name, (source, target) in TASKS.items():
        data = {"root": str(args.features), "source": source, "target": target, "labels": 0}
        found = list(coverages(load_settings("auto", {"data": data}), args.trials, args.draws))
        print(row(name, found), flush=True)
        every += found
    print(row("All", every))


def row(name, values):
    error = np.std(values) / np.sqrt(len(values))
    return f"| {name} | {len(values)} | {np.mean(values):.1%} ± {error:.1%} |"


if __name__ == "__main__":
    main()
