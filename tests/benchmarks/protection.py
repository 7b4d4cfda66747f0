"""What does protecting melanoma give, and what does it cost, on the two skin sites?

Each draw is a run of `--config auto` with a budget of labels, whose test rows are ranked with and
without protection. Coverage is of unfilled sets, since filling empty ones would hide a shortfall.
"""

import argparse
from pathlib import Path

import numpy as np

from cpjdot.conformal.strata import strata_of
from cpjdot.data.checks.integrity import verify_domains
from cpjdot.data.load import read_domains, split_task
from cpjdot.settings.loading import load_settings
from pipelines.runs.perform import perform_run

SITES = {"vidir": "ham_vidir_modern.parquet", "rosendahl": "ham_rosendahl.parquet"}


def draw(domains, settings):
    """Size, coverage, the class's coverage and how often it is ruled out: plain, protected."""
    task = split_task(domains, settings)
    strata = strata_of(settings.eval, task.classes, task.class_groups)
    ranking, labels, alpha = (
        perform_run(settings, task).outputs,
        task.heldout.labels,
        settings.eval.alpha,
    )
    figures = []
    for ranks, level in ((ranking.unprotected, alpha), (ranking.ranks, strata.class_alphas(alpha))):
        covered = ranks.sets(level, never_empty=False)[np.arange(len(labels)), labels]
        sets, own = ranks.sets(level), strata.is_protected
        size, ruled_out = sets.sum(1).mean(), 1 - sets[:, own].any(1).mean()
        figures.append([size, covered.mean(), covered[own[labels]].mean(), ruled_out])
    return figures


def mean(values, form):
    return f"{values.mean():{form}} ± {values.std(ddof=1) / np.sqrt(len(values)):{form}}"


def main(argv=None):
    parser = argparse.ArgumentParser(
        prog="python -m tests.benchmarks.protection", description=__doc__
    )
    parser.add_argument("features", type=Path, help="the folder of the two sites' feature tables")
    parser.add_argument("--draws", type=int, default=100, help="for each site (default: 100)")
    parser.add_argument("--labels", type=int, default=100)
    parser.add_argument("--protect", default="mel")
    args = parser.parse_args(argv)
    print(
        "| Task | Protected | Set size | Coverage | Its coverage | Ruled out | Size ÷ unprotected |"
    )
    print("|---|---|---|---|---|---|---|")
    for source, target in (SITES, reversed(SITES)):
        data = {"root": str(args.features), "source": SITES[source], "target": SITES[target]}
        changes = {"data": data | {"labels": args.labels}, "eval.protect": args.protect}
        settings = load_settings("auto", changes)
        domains = verify_domains(read_domains(settings.data), skip_unreadable=False)
        draws = [draw(domains, settings.override({"seed": seed})) for seed in range(args.draws)]
        plain, protected = np.transpose(draws, (1, 2, 0))
        for name, (size, *rates) in {"nothing": plain, args.protect: protected}.items():
            cells = [mean(size, ".2f"), *(mean(rate, ".1%") for rate in rates)]
            ratio = mean(size / plain[0], ".3f") if name == args.protect else ""
            print(f"| {source}→{target} | {name} | {' | '.join(cells)} | {ratio} |", flush=True)


if __name__ == "__main__":
    main()
