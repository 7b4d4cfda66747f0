"""The figures that a search may look at, from validation rows alone.

One order statistic of a small sample is a noisy objective. The coverage that calibration realises
follows a Beta law, so set size and conflict rate are averaged over that law's quantiles, and over
a grid of values of U.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import betaincinv
from torch import Tensor

from cpjdot.conformal.calibration import conformal_rank, split_thresholds
from cpjdot.conformal.scores import class_shares, score_matrix
from cpjdot.conformal.splits import draw_splits
from cpjdot.conformal.strata import Strata, strata_of
from cpjdot.conformal.tally import tally_sets
from cpjdot.conformal.temperature import fit_temperature
from cpjdot.settings.evaluation import EvalSettings

UNIFORM_GRID = 8
COVERAGE_GRID = 32
COVERAGE_SPLITS = 16


def validation_metrics(
    logits: Tensor,
    labels: Tensor,
    settings: EvalSettings,
    conflicts: NDArray[np.bool_] | None = None,
    *,
    classes: Sequence[str] | None = None,
    class_groups: Mapping[str, Sequence[str]] | None = None,
) -> dict[str, float]:
    """`set_size`, `accuracy`, `coverage` and, given `conflicts`, `conflict_rate`, at `eval.alpha`.

    Coverage is measured on rows other than those calibrated on. `classes` and `class_groups` are
    needed only for calibration by class group, and to protect classes.
    """
    names = classes or [str(label) for label in range(logits.shape[1])]
    strata = strata_of(settings, names, class_groups)
    temperature = settings.temperature
    if isinstance(temperature, str):
        temperature = fit_temperature(logits, labels)
    probabilities = (logits.detach().double() / temperature).softmax(1)
    uniform = torch.from_numpy(_midpoints(UNIFORM_GRID))[:, None, None]
    shares = class_shares(probabilities)
    scores = score_matrix(probabilities, settings, uniform, conflicts, shares).numpy()
    scores = scores.reshape(-1, *logits.shape)

    chances = _membership_chances(
        scores, labels.numpy(), strata, settings.alpha, settings.confidence
    )
    sizes = chances.sum(1)
    if settings.never_empty:
        sizes += 1 - chances.max(1)
    metrics = {
        "set_size": float(sizes.mean()),
        "accuracy": (logits.argmax(1) == labels).double().mean().item(),
        "coverage": _coverage(scores, labels.numpy(), strata, settings),
    }
    if conflicts is not None:
        metrics["conflict_rate"] = float(_conflict_chances(chances, conflicts).mean())
    return metrics


def _membership_chances(
    scores: NDArray[np.float64],
    labels: NDArray[np.int64],
    strata: Strata,
    alpha: float,
    confidence: float | None = None,
) -> NDArray[np.float64]:
    """The share of likely thresholds that admit each label: [blocks · rows, classes]."""
    own = scores[:, np.arange(len(labels)), labels]
    stacked = scores.reshape(-1, scores.shape[-1])
    chances = np.ones_like(stacked)
    alphas = strata.alphas(alpha)
    for stratum, rows in enumerate(strata.count(labels).tolist()):
        rank = conformal_rank(rows, alphas[stratum], confidence)
        if rank <= rows:
            coverages = betaincinv(rank, rows + 1 - rank, _midpoints(COVERAGE_GRID))
            thresholds = np.quantile(own[:, strata.of_class[labels] == stratum], coverages)
            members = strata.of_class == stratum
            chances[:, members] = 1 - thresholds.searchsorted(stacked[:, members]) / COVERAGE_GRID
    return chances


def _conflict_chances(
    chances: NDArray[np.float64], conflicts: NDArray[np.bool_]
) -> NDArray[np.float64]:
    """Sets are nested, so a pair is inside as often as the less frequent of its two classes."""
    by_class = np.ascontiguousarray(chances.T)
    worst = np.zeros(len(chances))
    for rivals in {row.tobytes(): row for row in conflicts if row.any()}.values():
        alike = (conflicts == rivals).all(1)
        worst = np.maximum(worst, np.minimum(by_class[alike].max(0), by_class[rivals].max(0)))
    return worst


def _coverage(
    blocks: NDArray[np.float64], labels: NDArray[np.int64], strata: Strata, settings: EvalSettings
) -> float:
    # A fixed seed gives every trial the same splits.
    generator, rows = np.random.default_rng(0), np.arange(len(labels))
    scores = blocks[generator.integers(len(blocks), size=len(rows)), rows]
    splits = draw_splits(rows, COVERAGE_SPLITS, generator)
    thresholds = split_thresholds(
        scores[rows, labels],
        labels,
        strata,
        [settings.alpha],
        splits.calibration,
        settings.confidence,
    )
    tally = tally_sets(scores, labels, thresholds, splits.test, never_empty=settings.never_empty)
    return float(tally.by_class[..., 1].sum() / tally.by_class.sum())


def _midpoints(count: int) -> NDArray[np.float64]:
    return (np.arange(count) + 0.5) / count
