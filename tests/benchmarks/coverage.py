"""Does a searched `auto` model keep its coverage, and what does the search gain?

Small tasks are cut from real ones, so that hundreds of draws are affordable. Each draw fits the
model that `tune.search --config auto` ends with, and the untuned one. Sets are left unfilled, since
filling empty ones would hide a shortfall.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

from cpjdot.auto.fit import Candidates, assess, fit_auto
from cpjdot.data.checks.integrity import verify_domains
from cpjdot.data.load import read_domains, split_task
from cpjdot.settings.loading import load_settings
from tune.space import load_space
from tune.sweep.every_trial import BlindStrategy
from tune.trials import Trial

TASKS = {
    "digits→MNIST": ("digits", "mnist"),
    "vidir→rosendahl": ("ham_vidir_modern.parquet", "ham_rosendahl.parquet"),
    "rosendahl→vidir": ("ham_rosendahl.parquet", "ham_vidir_modern.parquet"),
    "intents": ("intents_authors.parquet", "intents_users.parquet"),
}
LABELS, SOURCE_ROWS, POOL_ROWS, TEST_ROWS, COLUMNS = 49, 150, 100, 150, 64


def searched_recipes(settings, trials):
    space, strategy = load_space("auto", settings), BlindStrategy(settings.seed)
    tried = [Trial(0, "COMPLETE", space.starting_point(settings))]
    while len(tried) < trials:
        tried.append(Trial(len(tried), "COMPLETE", strategy.propose(space, tried)))
    return [settings.override(trial.parameters).method for trial in tried]


def small_domains(settings):
    """With features reduced to the source's first principal components."""
    domains = verify_domains(read_domains(settings.data), skip_unreadable=False)
    rows = domains.source.features
    basis = np.linalg.eigh(np.cov(rows.T))[1][:, -COLUMNS:].astype(np.float32)
    source, target = (
        replace(own, features=own.features @ basis) for own in (domains.source, domains.target)
    )
    return replace(domains, source=source, target=target)


def draw(domains, settings, trials):
    """Coverage and size, searched and untuned, and whether the search left trial 0."""
    task = split_task(domains, settings)
    generator = np.random.default_rng(settings.seed)
    rows = {"source": SOURCE_ROWS, "unlabeled": POOL_ROWS, "heldout": TEST_ROWS}
    parts = {
        k: task.part(k).take(generator.permutation(len(task.part(k)))[:n]) for k, n in rows.items()
    }
    task, figures = replace(task, **parts), []
    for recipes in (searched_recipes(settings, trials), [settings.method]):
        fitted = fit_auto([Candidates(task, recipes)], settings)
        ranks = assess(fitted.model, [task], settings.eval)
        bare = ranks.sets(settings.eval.alpha, never_empty=False)
        covered = bare[np.arange(len(bare)), task.heldout.labels].mean()
        figures += [covered, ranks.sets(settings.eval.alpha).sum(1).mean(), fitted.head > 1]
    return figures[:5]


def main(argv=None):
    parser = argparse.ArgumentParser(
        prog="python -m tests.benchmarks.coverage", description=__doc__
    )
    parser.add_argument("features", type=Path, help="the folder of the budget grid's tables")
    parser.add_argument("--draws", type=int, default=100, help="for each task (default: 100)")
    parser.add_argument("--trials", type=int, default=20, help="of each search (default: 20)")
    args = parser.parse_args(argv)
    print("| Task | Draws | Coverage, searched | Untuned | Size ÷ untuned | Left trial 0 |")
    print("|---|---|---|---|---|---|")
    every = []
    for name, (source, target) in TASKS.items():
        data = {"root": str(args.features), "source": source, "target": target, "labels": LABELS}
        settings = load_settings("auto", {"data": data})
        domains = small_domains(settings)
        seeds = (settings.override({"seed": seed}) for seed in range(args.draws))
        draws = [draw(domains, own, args.trials) for own in seeds]
        print(row(name, draws), flush=True)
        every += draws
    print(row("All", every))


def row(name, draws):
    coverage, size, left, untuned_coverage, untuned_size = np.transpose(draws)

    def mean(values, form):
        return f"{values.mean():{form}} ± {values.std() / np.sqrt(len(values)):{form}}"

    figures = mean(coverage, ".1%"), mean(untuned_coverage, ".1%"), mean(size / untuned_size, ".3f")
    return f"| {name} | {len(draws)} | {' | '.join(figures)} | {left.mean():.0%} |"


if __name__ == "__main__":
    main()
