"""The fewest conflicting sets that a model's ranking of two class groups allows.

    python -m tests.benchmarks.conflict_floor RUN [RUN ...]

A set without conflict lies within one group, and misses if that is the wrong one. At best it is the
whole group. So we rank the held-out rows by the probability of a group, give each end of the
ranking its group and the middle every class, and place both cuts with hindsight.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy.special import logsumexp

from pipelines.results.stored import read_runs


def conflict_floor(log_odds, in_first_group, alpha):
    """The least share of rows between two cuts that leave at most a share α on the wrong side."""
    ranked = in_first_group[np.argsort(log_odds)]
    rows = len(ranked)
    misses_below = np.cumsum([0, *ranked])
    misses_above = np.cumsum([0, *~ranked[::-1]])
    spare = int(alpha * rows + 1e-9) - misses_below
    above = np.searchsorted(misses_above, spare, side="right") - 1
    decided = (np.arange(rows + 1) + above)[spare >= 0]
    return max(1 - decided.max() / rows, 0)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("runs", nargs="+", type=Path, help="seeds of one setting")
    figures = []
    for run in read_runs(parser.parse_args().runs, {}):
        if len(run.class_groups) != 2:
            parser.error(f"{run.path} does not have two class groups")
        first = np.isin(run.heldout.classes, next(iter(run.class_groups.values())))
        logits, truth = run.heldout.outputs, first[run.heldout.labels]
        log_odds = logsumexp(logits[:, first], 1) - logsumexp(logits[:, ~first], 1)
        floor = conflict_floor(log_odds, truth, run.settings.eval.alpha)
        figures.append((np.mean((log_odds > 0) == truth), floor))
    accuracy, floor = np.mean(figures, 0)
    print(f"The right group for {accuracy:.1%} of rows; at least {floor:.1%} of sets conflict.")


if __name__ == "__main__":
    main()
