"""What it costs that a model is calibrated on bfloat16 features and then predicts in float32."""

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression

from cpjdot.conformal.scores import score_matrix
from cpjdot.models.embedding import embed_samples
from cpjdot.predictor.encoder import FeatureUniform
from cpjdot.predictor.network import sample_uniform
from cpjdot.settings.evaluation import EvalSettings
from cpjdot.settings.model import ModelSettings
from tests.benchmarks.measure import Row, not_measured

BACKBONE = "timm/resnet18.a1_in1k"
PER_CLASS, SHOTS, ALPHA = 12, 4, 0.1


def rounding_rows(bench):
    work = f"Sets that bfloat16 changes, with `{BACKBONE}` on Amazon's photos"
    if bench.photos is None:
        yield not_measured(work, "give `--photos`")
        return
    folders = sorted({path.parent for path in (bench.photos / "amazon").rglob("*.jpg")})
    folders = folders[: bench.size(None, 3)]
    paths = [path for folder in folders for path in sorted(folder.glob("*.jpg"))[:PER_CLASS]]
    rounded, exact = (
        embed_samples(paths, ModelSettings(backbone=BACKBONE, precision=precision))
        for precision in ("half", "float32")
    )
    runs = [_run(rounded, exact, seed) for seed in range(bench.size(40, 1))]
    (changed, rounded_coverage, exact_coverage), (steep, _, _), (fixed, _, _) = np.mean(runs, 0)
    coverage = f"coverage {exact_coverage:.2%}, and {rounded_coverage:.2%} in bfloat16 throughout"
    others = f"U fixed: {fixed:.1%}; U from the logits: {steep:.1%}"
    yield Row(work, f"{changed:.1%}", others, coverage)


def _run(rounded, exact, seed):
    """A linear head on a few shots. For each kind of U, what `_compare` finds on the other rows."""
    generator = np.random.default_rng(seed)
    labels = np.arange(len(exact)) // PER_CLASS
    is_shot = np.isin(np.arange(len(exact)) % PER_CLASS, generator.permutation(PER_CLASS)[:SHOTS])
    head = LogisticRegression(max_iter=500).fit(rounded[is_shot], labels[is_shot])
    gentle = FeatureUniform.fit(rounded[is_shot], seed)
    by_precision = []
    for features in (rounded[~is_shot], exact[~is_shot]):
        logits = torch.from_numpy(head.decision_function(features)).double()
        kinds = gentle(features), sample_uniform(logits, seed), gentle(exact[~is_shot])
        probabilities = logits.softmax(1)
        by_precision.append(
            [score_matrix(probabilities, EvalSettings(), u, None).numpy() for u in kinds]
        )
    return [
        _compare(*both, labels[~is_shot], generator) for both in zip(*by_precision, strict=True)
    ]


def _compare(rounded, exact, labels, generator):
    """The share of sets that differ, and the coverage of each, over random halves."""
    figures = []
    for _ in range(25):
        calibration, test = np.array_split(generator.permutation(len(labels)), 2)
        own = np.sort(rounded[calibration, labels[calibration]])
        threshold = own[int(np.ceil((len(own) + 1) * (1 - ALPHA))) - 1]
        sets = [scores[test] <= threshold for scores in (rounded, exact)]
        covered = [mask[np.arange(len(test)), labels[test]].mean() for mask in sets]
        figures.append([(sets[0] != sets[1]).any(1).mean(), *covered])
    return np.mean(figures, 0)
