"""How many labels a range of coverage or a protected class takes."""

from bisect import bisect_left
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import bdtrc

from cpjdot.conformal.calibration import missing_rows, rows_needed
from cpjdot.conformal.coverage_law import CONFIDENCE, MOST_ROWS, coverage_range, rows_for_margin
from cpjdot.conformal.strata import Strata
from cpjdot.settings.evaluation import EvalSettings

MARGINS = (0.05, 0.03, 0.02, 0.01, 0.005, 0.002, 0.001)


def usual_margins(alpha: float) -> list[float]:
    """List the ranges of coverage that are worth asking for at this level, the widest first."""
    return [margin for margin in MARGINS if margin < alpha] or [alpha / 2]


def labels_for_cases(cases: int, share: float) -> int:
    """Count the random labels that hold so many `cases` of a class, with chance `CONFIDENCE`."""
    if cases <= 0:
        return 0
    return bisect_left(
        range(MOST_ROWS), True, lo=cases, key=lambda n: bdtrc(cases - 1, n, share) >= CONFIDENCE
    )


def plan_labels(
    settings: EvalSettings,
    strata: Strata,
    drawn: NDArray[np.int64],
    extra: NDArray[np.int64],
    source: NDArray[np.int64],
    margins: Sequence[float] = (),
) -> dict[str, Any]:
    """Say what the labels at hand promise, and how many more each margin or protection takes.

    The arrays count by class: the random labels that calibrate, further cases of protected classes,
    and the source's labels, whose shares stand in for those of a class not yet seen in the target.
    """
    alpha, confidence, labels = settings.alpha, settings.confidence, int(drawn.sum())
    fewest = rows_needed(alpha, confidence)
    counts = np.bincount(strata.of_class, drawn + extra).astype(int)
    missing = missing_rows(counts, strata, alpha, confidence)
    protected = []
    for at in np.unique(strata.of_class[strata.is_protected]).tolist():
        members, own = strata.of_class == at, strata.alphas(alpha)[at]
        seen = bool(drawn[members].any())
        share = drawn[members].sum() / labels if seen else source[members].sum() / source.sum()
        protected.append(
            {
                "name": strata.names[at],
                "target": 1 - own,
                "cases": int(counts[at]),
                "missing_cases": int(missing[at]),
                "range": list(coverage_range(int(counts[at]), own, confidence)),
                "share": float(share),
                "share_from": "target" if seen else "source",
                "more_labels": labels_for_cases(int(missing[at]), share) if share else None,
            }
        )
    return {
        "alpha": alpha,
        "labels": labels,
        "fewest": fewest,
        "range": list(coverage_range(labels, alpha, confidence)) if labels >= fewest else None,
        "margins": [
            {"margin": margin, "labels": rows_for_margin(alpha, margin, confidence)}
            for margin in margins or usual_margins(alpha)[:4]
        ],
        "protected": protected,
    }
