"""How often the audit alarms on samples like its calibration samples, and on later ones.

    python -m tests.benchmarks.alarms [EARLIER LATER]

Both are labelled feature tables. A random half of EARLIER trains the models, as both source and
target. Each audit recalibrates on a fresh draw from the other half, and is then given further rows
of that half, which are exchangeable with them, or rows of LATER. Without any
tables, both are generated: three yes/no answers, of which more are yes later.
"""

import argparse
import logging
import tempfile
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from cpjdot import SetClassifier
from cpjdot.config import load_settings
from cpjdot.data.domain import Domain, blanks, texts
from cpjdot.data.inputs import read_samples
from cpjdot.data.load import load_task
from cpjdot.predictor import Predictor
from pipelines.results.audit import audit_model
from pipelines.runs.perform import perform_run, write_run


def models(source, target):
    with tempfile.TemporaryDirectory() as folder:
        paths = {f"data.{name}": f"{folder}/{name}.npz" for name in ("source", "target")}
        for path, part in zip(paths.values(), (source, target), strict=True):
            np.savez(path, features=part.features, labels=part.labels.astype(str))
        settings = load_settings(None, paths)
        task = load_task(settings)
        write_run(Path(folder, "run"), perform_run(settings, task), task, report=False)
        yield settings.method.name, Predictor.load(Path(folder, "run"))
    features = np.concatenate([source.features, target.features])
    labels = np.concatenate([source.labels, target.labels])
    domains = np.repeat([1, -1], [len(source), len(target)])
    yield "auto", SetClassifier().fit(features, labels, domains).predictor_


def yes_no_table(generator, yes, rows=6000):
    labels = (generator.uniform(size=rows) < 0.4).astype(int)
    features = generator.uniform(size=(rows, 3)) < yes + 0.3 * labels[:, None]
    ids = texts(map(str, range(rows)))
    return Domain("yes/no", ids, texts(map(str, labels)), features=features.astype(np.float32))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("earlier", nargs="?")
    parser.add_argument("later", nargs="?")
    parser.add_argument("--audits", type=int, default=200)
    parser.add_argument("--rows", type=int, default=200, help="to calibrate on, and to audit")
    parser.add_argument("--false-alarm-rate", type=float, default=0.01)
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    generator = np.random.default_rng(0)
    if args.later:
        earlier, later = map(read_samples, (args.earlier, args.later))
    else:
        earlier, later = (yes_no_table(generator, yes) for yes in (0.3, 0.5))
    training, rest = np.array_split(generator.permutation(len(earlier)), 2)

    print("model        samples  labels  alarms  broken  coverage")
    for name, model in models(*map(earlier.take, np.array_split(training, 2))):
        found = defaultdict(list)
        for _ in range(args.audits):
            calibration, fresh = generator.choice(rest, (2, args.rows), replace=False)
            predictor = model.recalibrate(earlier.take(calibration))
            drifted = later.take(generator.choice(len(later), args.rows, replace=False))
            for kind, samples in {"earlier": earlier.take(fresh), "later": drifted}.items():
                for labels, given in {"yes": samples.labels, "no": blanks(args.rows)}.items():
                    shown = replace(samples, labels=given)
                    audit = audit_model(predictor, shown, false_alarm_rate=args.false_alarm_rate)
                    found[kind, labels].append(audit.summary)
        for (kind, labels), summaries in found.items():
            verdicts = [summary["verdict"] for summary in summaries]
            alarms, broken = len(verdicts) - verdicts.count("quiet"), verdicts.count("broken")
            means = [summary["coverage"]["mean"] for summary in summaries]
            coverage = f"{np.mean(means):.1%}" if labels == "yes" else ""
            print(f"{name:<13}{kind:<9}{labels:<8}{alarms:>6}{broken:>8}{coverage:>10}", flush=True)


if __name__ == "__main__":
    main()
