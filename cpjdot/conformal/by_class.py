"""What an overall coverage can hide: classes that fall short, and what protecting a class did."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import bdtr

from cpjdot.conformal.calibration import missing_rows, rows_needed
from cpjdot.conformal.measurement import Evaluation

# A class is clearly short if chance alone would cover so few of its rows this seldom, and it is
# missed this many times as often as allowed. With many rows, any difference is beyond chance.
CHANCE, EXCESS = 0.05, 1.25


def class_coverages(evaluations: Sequence[Evaluation], level: int) -> list[dict[str, Any]]:
    """List each measured class's `coverage`, its `target`, and the `rows` that it rests on.

    `guaranteed` says that the class calibrates alone, so that only chance can leave it short.
    """
    first = evaluations[0]
    targets = 1 - first.strata.class_alphas(first.alphas[level])
    alone = np.bincount(first.strata.of_class)[first.strata.of_class] == 1
    counts, rows = _outcomes(evaluations, level), _independent_rows(evaluations)
    return [
        {
            "class": name,
            "rows": max(round(rows[at]), 1),
            "coverage": float(counts[at, 1] / counts[at].sum()),
            "target": float(targets[at]),
            "guaranteed": bool(alone[at]),
        }
        for at, name in enumerate(first.classes)
        if counts[at].any()
    ]


def short_classes(coverages: Iterable[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """Pick those of `class_coverages` that are below their target, the least likely chance first.

    Each gains the rows `covered`, the `chance` of so few at the target, and `clearly`.
    """
    short = []
    for row in coverages:
        covered = round(row["coverage"] * row["rows"])
        if covered < row["target"] * row["rows"] - 1e-9:
            chance = float(bdtr(covered, row["rows"], row["target"]))
            clearly = chance <= CHANCE and 1 - row["coverage"] >= EXCESS * (1 - row["target"])
            short.append({**row, "covered": covered, "chance": chance, "clearly": clearly})
    return sorted(short, key=lambda row: row["chance"])


def scarce_classes(evaluations: Sequence[Evaluation], level: int) -> list[str]:
    """Name the classes with no guarantee of their own, and too few rows to expect a single miss."""
    first, rows = evaluations[0], _independent_rows(evaluations)
    shared = np.bincount(first.strata.of_class)[first.strata.of_class] > 1
    scarce = shared & (rows.round() < rows_needed(first.alphas[level]))
    return [first.classes[at] for at in np.flatnonzero(scarce)]


def protected_figures(evaluations: Sequence[Evaluation], level: int) -> list[dict[str, Any]]:
    """Give each protected class or group its coverage, with and without the protection.

    `ruled_out` is the share of all sets that lack it. `cases` are those that calibrate the saved
    model, and `missing_cases` the further ones that it needs before it can be ruled out.
    """
    first, plain = evaluations[0], _unprotected(evaluations)
    strata, alpha, rows = first.strata, first.alphas[level], _independent_rows(evaluations)
    cases = rows.round().astype(int) + first.extra_rows
    if first.ranking is not None:
        cases = first.ranking.calibration_counts
    by_stratum = np.bincount(strata.of_class, cases).astype(int)
    missing = missing_rows(by_stratum, strata, alpha, first.settings.confidence)
    figures = []
    for at, protection in enumerate(strata.protected):
        members = list(protection.members)
        ruled_out = [e.ruled_out[level, at] for e in evaluations if e.ruled_out is not None]
        figures.append(
            {
                "name": protection.name,
                "target": 1 - protection.alpha(alpha),
                "rows": round(rows[members].sum()),
                "coverage": _coverage(evaluations, level, members),
                "unprotected_coverage": _coverage(plain, level, members) if plain else None,
                "ruled_out": float(np.mean(ruled_out)) if ruled_out else None,
                "cases": int(cases[members].sum()),
                "missing_cases": int(missing[np.unique(strata.of_class[members])].sum()),
            }
        )
    return figures


def unprotected_set_size(evaluations: Sequence[Evaluation], level: int) -> float | None:
    """Give the mean set size of the same model and rows with no class protected, if any is."""
    plain = [e for e in _unprotected(evaluations) if e.class_rows.any()]
    return float(np.mean([e.metrics()["set_size"][level] for e in plain])) if plain else None


def _unprotected(evaluations: Sequence[Evaluation]) -> list[Evaluation]:
    return [e.unprotected for e in evaluations if e.unprotected is not None]


def _outcomes(evaluations: Sequence[Evaluation], level: int) -> NDArray[np.int64]:
    """Count (missed, covered) over all runs and splits: [classes, 2]."""
    return np.sum([e.tally.by_class[level].sum(0) for e in evaluations], axis=0)


def _coverage(evaluations: Sequence[Evaluation], level: int, members: list[int]) -> float | None:
    missed, covered = _outcomes(evaluations, level)[members].sum(0).tolist()
    return covered / (missed + covered) if missed + covered else None


def _independent_rows(evaluations: Sequence[Evaluation]) -> NDArray[np.float64]:
    """Count each class's rows, a group as one. Splits and seeds reuse rows, so they add none."""
    counts = []
    for e in evaluations:
        tested = e.tally.by_class[0].sum((0, 2))
        counts.append(e.class_rows if e.groups is None else e.groups * tested / tested.sum())
    return np.mean(counts, axis=0)
