"""Repeated calibration/test splits against TorchCP in a loop."""

import sys
from importlib.machinery import PathFinder
from importlib.util import module_from_spec

import numpy as np
import torch

from cpjdot.conformal.evaluation import evaluate
from cpjdot.data.predictions import Predictions
from cpjdot.settings.evaluation import EvalSettings
from tests.benchmarks.measure import faster, not_measured, race

ALPHA = 0.1


def generated_predictions(rows, classes):
    """Logits of a model that is right about two times in three."""
    generator = np.random.default_rng(0)
    labels = generator.integers(classes, size=rows)
    logits = generator.standard_normal((rows, classes), dtype=np.float32)
    logits[np.arange(rows), labels] += 2.8
    logits *= 2.8
    return Predictions(tuple(f"c{index}" for index in range(classes)), logits, labels)


def split_rows(bench):
    repeats = bench.size(100, 20)
    work = f"{repeats} APS splits, 4,000 rows × 65 classes"
    if not _expose_torchcp():
        yield not_measured(work, "run `pip install --no-deps torchcp`")
        return
    predictions, found = generated_predictions(4000, 65), {}

    def ours():
        settings = EvalSettings(alpha=ALPHA, score="aps", repeats=repeats, temperature=1.0)
        metrics = evaluate(predictions, settings).metrics()
        found["ours"] = metrics["set_size"].mean(), metrics["coverage"].mean()
        yield

    def torchcp():
        found["torchcp"] = np.mean(list(_torchcp_splits(predictions, repeats)), axis=0)
        yield

    times = race({"ours": ours, "torchcp": torchcp}, bench.size(3, 1))
    np.testing.assert_allclose(found["ours"], found["torchcp"], rtol=0.05)
    size, coverage = (f"{a:.3f} and {b:.3f}" for a, b in zip(*found.values(), strict=True))
    work += f" (set size {size}, coverage {coverage})"
    yield faster(work, times["ours"], "TorchCP", times["torchcp"], 20)


def _torchcp_splits(predictions, repeats):
    from torchcp.classification.predictor.split import SplitPredictor
    from torchcp.classification.score.aps import APS

    predictor = SplitPredictor(APS())
    logits, labels = torch.from_numpy(predictions.outputs), torch.from_numpy(predictions.labels)
    for _ in range(repeats):
        calibration, test = torch.randperm(len(labels)).chunk(2)
        predictor.calculate_threshold(logits[calibration], labels[calibration], ALPHA)
        sets = predictor.predict_with_logits(logits[test])
        yield int(sets.sum()) / len(test), int(sets.gather(1, labels[test, None]).sum()) / len(test)


def _expose_torchcp():
    """Make TorchCP's predictors and scores importable, if it is installed.

    Its two outer `__init__` files would also import language models, graph networks and a
    compiled sorting extension. They are skipped; the code that is timed runs as published.
    """
    path = None
    for package in ("torchcp", "torchcp.classification"):
        if (spec := PathFinder.find_spec(package, path)) is None:
            return False
        sys.modules.setdefault(package, module_from_spec(spec))
        path = spec.submodule_search_locations
    return True
