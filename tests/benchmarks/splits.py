"""Repeated calibration/test splits against TorchCP in a loop."""

import sys
from functools import partial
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

    def torchcp(name):
        logits, labels = torch.from_numpy(predictions.outputs), torch.from_numpy(predictions.labels)
        sets_of, splits = peers[name](logits, labels), []
        for _ in range(repeats):
            calibration, test = torch.randperm(len(labels)).chunk(2)
            sets = sets_of(calibration, test)
            splits.append([int(sets.sum()), int(sets.gather(1, labels[test, None]).sum())])
        found[name] = np.mean(splits, axis=0) / len(test)
        yield

    peers = {"TorchCP, scoring at every split": _rescored, "TorchCP, scoring once": _scored_once}
    contenders = {name: partial(torchcp, name) for name in peers}
    times = race({"ours": ours} | contenders, bench.size(3, 1))
    sizes, coverages = np.transpose(list(found.values()))
    np.testing.assert_allclose(coverages, 1 - ALPHA, rtol=0, atol=0.005)
    np.testing.assert_allclose(sizes, sizes[0], rtol=0.03)
    for name, target in zip(peers, (20, None), strict=True):
        yield faster(work, times["ours"], name, times[name], target)


def _rescored(logits, labels):
    """TorchCP's predictor, as its documentation uses it."""
    from torchcp.classification.predictor.split import SplitPredictor
    from torchcp.classification.score.aps import APS

    predictor = SplitPredictor(APS())

    def sets_of(calibration, test):
        predictor.calculate_threshold(logits[calibration], labels[calibration], ALPHA)
        return predictor.predict_with_logits(logits[test])

    return sets_of


def _scored_once(logits, labels):
    """TorchCP's score and quantile in a loop that, like ours, scores every row once."""
    from torchcp.classification.score.aps import APS
    from torchcp.utils.common import calculate_conformal_value

    scores = APS()(logits)
    own = scores.gather(1, labels[:, None])[:, 0]
    return lambda rows, test: scores[test] <= calculate_conformal_value(own[rows], ALPHA)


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
