"""How often the checks of the labelled sample warn, on random labels and on faulty ones.

    python -m tests.benchmarks.sampling SOURCE TARGET [--picked mel bcc akiec]

Both are labelled feature tables. Each draw gives half of the target's groups, with one row each, to
the unlabelled pool, and takes the labels from the other half. No check is told the groups.
"""

import argparse
import time
from collections import Counter
from dataclasses import replace

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from cpjdot.data.checks.sampling import sampling_caveats
from cpjdot.data.load import read_domains
from cpjdot.data.samples import Samples, Task
from cpjdot.settings.data import DataSettings

WARNINGS = {"related": "related groups", "picked": "random draw", "by distance": "tells them apart"}


def draws(target, is_picked, is_clear, labels, generator):
    """The pool, and the labelled rows of each kind of draw."""
    order = generator.permutation(len(target))
    groups = target.ids if target.groups is None else target.groups
    firsts = order[np.sort(np.unique(groups[order], return_index=True)[1])]
    pool, rest = np.array_split(generator.permutation(firsts), 2)
    kinds = {"random": rest[:labels], "the clearest third": rest[is_clear[rest]][:labels]}
    if len(firsts) < len(target):
        whole = np.isin(groups, groups[rest[: round(labels * len(firsts) / len(target))]])
        kinds["whole groups"] = np.flatnonzero(whole)
    if is_picked.any():
        most = rest[is_picked[rest]][: round(0.8 * labels)]
        kinds["80% picked classes"] = np.r_[most, rest[~is_picked[rest]][: labels - len(most)]]
    return pool, kinds


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("source")
    parser.add_argument("target")
    parser.add_argument("--picked", nargs="*", default=[], metavar="CLASS")
    parser.add_argument("--labels", type=int, default=100)
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    domains = read_domains(DataSettings(source=args.source, target=args.target))
    source, target = (
        Samples(d.ids, np.array([*map(domains.classes.index, d.labels)]), None, d.features)
        for d in (domains.source, domains.target)
    )
    is_picked = np.isin(domains.target.labels, args.picked)
    # Another classifier than the check's own stands for a person's sense of a clear case.
    judge = make_pipeline(StandardScaler(), LogisticRegression(C=0.01, max_iter=500))
    sureness = judge.fit(source.features, source.labels).predict_proba(target.features).max(1)
    is_clear, nothing = sureness > np.quantile(sureness, 2 / 3), target.take(slice(0))
    empty = Task(domains.classes, source, nothing, nothing, nothing, nothing)

    generator, counts, checks = np.random.default_rng(args.seed), {}, 0
    started = time.process_time()
    for _ in range(args.draws):
        pool, kinds = draws(domains.target, is_picked, is_clear, args.labels, generator)
        for kind, rows in kinds.items():
            task = replace(empty, validation=target.take(rows), unlabeled=target.take(pool))
            text, checks = " ".join(sampling_caveats(task)), checks + 1
            counts.setdefault(kind, Counter()).update(k for k, v in WARNINGS.items() if v in text)
    print(
        f"Warnings in {args.draws} draws, at {(time.process_time() - started) / checks:.2f} s each"
    )
    print(f"{'labels':<20}" + "".join(f"{name:>13}" for name in WARNINGS))
    for kind, found in counts.items():
        print(f"{kind:<20}" + "".join(f"{found[name]:>13}" for name in WARNINGS))


if __name__ == "__main__":
    main()
