"""Figures and words for the evaluations of one or more training seeds, as plain JSON values."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpjdot.conformal import coverage_law
from cpjdot.conformal.calibration import rows_needed, shortage_notice
from cpjdot.conformal.evaluation import Evaluation
from cpjdot.conformal.temperature import BOUNDS
from cpjdot.names import listing
from cpjdot.settings.evaluation import EvalSettings

METRICS = {
    "set_size": "Set size",
    "coverage": "Coverage",
    "accuracy": "Accuracy",
    "empty_rate": "Empty sets",
    "singleton_rate": "Singletons",
    "conflict_rate": "Conflicting sets",
    "macro_coverage": "Mean class coverage",
    "class_coverage_gap": "Class coverage gap",
}
MARGINS = (0.05, 0.03, 0.02, 0.01, 0.005, 0.002, 0.001)
LAW_SPLITS = 5
TIED_SHARE = 0.01


def summarize(evaluations: Sequence[Evaluation]) -> dict[str, Any]:
    """The evaluations must share their settings and classes. The top level is for `eval.alpha`."""
    first = evaluations[0]
    settings = first.settings
    metrics = [evaluation.metrics() for evaluation in evaluations]
    levels = [
        {
            "alpha": alpha,
            "confidence": settings.confidence,
            **{name: spread(np.stack([run[name][at] for run in metrics])) for name in metrics[0]},
            "coverage_range": _coverage_range(evaluations, alpha),
            "by_class": _by_class(evaluations, at),
            "by_class_group": _by_class_group(evaluations, at),
            "by_set_size": _by_set_size(evaluations, at),
        }
        for at, alpha in enumerate(settings.alphas)
    ]
    return {
        "score": settings.score,
        "variant": settings.variant,
        "calibration": settings.calibration,
        "guarantee": _guarantee(evaluations) + confidence_promise(settings),
        "repeats": settings.repeats,
        "rows": _typical([e.class_rows.sum() for e in evaluations]),
        "calibration_rows": _typical([e.calibration_rows.sum(1) for e in evaluations]),
        "test_rows": _typical([e.tally.by_size[0].sum((1, 2)) for e in evaluations]),
        "notices": _notices(evaluations),
        **levels[0],
        "extra_levels": levels[1:],
    }


def spread(values: NDArray[np.float64]) -> dict[str, float | None]:
    """The mean of `values` [seeds, splits], and their deviation in all and from each cause."""
    return {
        "mean": float(values.mean()),
        "std": float(values.std()),
        "std_between_splits": float(np.sqrt(values.var(1).mean())),
        "std_between_seeds": float(values.mean(1).std(ddof=1)) if len(values) > 1 else None,
    }


def format_metric(name: str, value: float) -> str:
    return f"{value:.2f}" if name == "set_size" else f"{value:.1%}"


def percent_range(low: float, high: float) -> str:
    decimals = 1 if high - low > 0.005 else 2
    return f"{low:.{decimals}%} to {high:.{decimals}%}"


def confidence_promise(settings: EvalSettings) -> str:
    """What `eval.confidence` adds to the guarantee: a sentence with a leading space, or nothing."""
    if settings.confidence is None:
        return ""
    text = (
        f" On the same terms, at least {100 * settings.confidence:g}% of calibrations give a "
        f"long-run coverage of {100 * (1 - settings.alpha):g}% or more"
    )
    if settings.calibration == "marginal":
        return f"{text}."
    return f"{text}. That is for each {settings.calibration.replace('_', ' ')}, not all at once."


def measured_law(evaluations: Sequence[Evaluation], alpha: float) -> coverage_law.Law:
    """The law that test coverage should follow. Rows per stratum vary, so it mixes some splits."""
    counts = [
        (tuple(calibration), tuple(test))
        for e in evaluations
        for calibration, test in zip(e.calibration_rows[:LAW_SPLITS], _test_rows(e), strict=False)
    ]
    confidence = evaluations[0].settings.confidence
    laws = {key: coverage_law.measured_coverage_law(*key, alpha, confidence) for key in set(counts)}
    return coverage_law.mixture([laws[key] for key in counts])


def _test_rows(evaluation: Evaluation) -> NDArray[np.int64]:
    """[splits, strata]"""
    rows = np.zeros_like(evaluation.calibration_rows)
    np.add.at(rows.T, evaluation.strata.of_class, evaluation.tally.by_class[0].sum(-1).T)
    return rows


def _typical(counts: Sequence[Any]) -> int:
    return round(float(np.mean(counts)))


def _coverage_range(evaluations: Sequence[Evaluation], alpha: float) -> dict[str, Any]:
    """The Beta range, for the stratum with the fewest calibration rows that still suffice."""
    counts = np.mean([e.calibration_rows.mean(0) for e in evaluations], axis=0).round()
    confidence = evaluations[0].settings.confidence
    usable = np.flatnonzero(counts >= rows_needed(alpha, confidence))
    stratum = usable[counts[usable].argmin()] if len(usable) else counts.argmax()
    rows = int(counts[stratum])
    all_rows = rows + _typical([_test_rows(e)[:, stratum] for e in evaluations])
    margins = [margin for margin in MARGINS if margin < alpha] or [alpha / 2]
    needs = [
        {"margin": m, "rows": coverage_law.rows_for_margin(alpha, m, confidence)} for m in margins
    ]
    return {
        "confidence": coverage_law.CONFIDENCE,
        "stratum": evaluations[0].strata.names[stratum],
        "calibration_rows": rows,
        "future": list(coverage_law.coverage_range(rows, alpha, confidence)),
        "all_rows": all_rows,
        "future_with_all_rows": list(coverage_law.coverage_range(all_rows, alpha, confidence)),
        "measured": list(measured_law(evaluations, alpha).central_range()),
        "tighter": [need for need in needs if need["rows"] > all_rows][:3],
    }


def _by_class(evaluations: Sequence[Evaluation], level: int) -> list[dict[str, Any]]:
    counts = np.sum([e.tally.by_class[level].sum(0) for e in evaluations], axis=0)
    infinite = np.mean([np.isinf(e.thresholds[level]).mean(0) for e in evaluations], axis=0)
    rows = np.mean([e.class_rows for e in evaluations], axis=0)
    return [
        {
            "class": name,
            "rows": int(np.ceil(rows[at])),
            "coverage": _coverage(counts[at]),
            "infinite_threshold_rate": float(infinite[at]),
        }
        for at, name in enumerate(evaluations[0].classes)
    ]


def _by_class_group(evaluations: Sequence[Evaluation], level: int) -> list[dict[str, Any]]:
    counts = np.sum([e.tally.by_class[level].sum(0) for e in evaluations], axis=0)
    classes = evaluations[0].classes
    return [
        {"class_group": name, "coverage": _coverage(counts[np.isin(classes, members)].sum(0))}
        for name, members in evaluations[0].class_groups.items()
    ]


def _coverage(counts: NDArray[np.int64]) -> float | None:
    missed, covered = counts.tolist()
    return covered / (missed + covered) if missed + covered else None


def _by_set_size(evaluations: Sequence[Evaluation], level: int) -> list[dict[str, Any]]:
    counts = np.sum([e.tally.by_size[level].sum(0) for e in evaluations], axis=0)
    total = int(counts.sum())
    return [
        {
            "size": size,
            "share": (missed + covered) / total,
            "coverage": covered / (missed + covered),
        }
        for size, (missed, covered) in enumerate(counts.tolist())
        if missed + covered
    ]


def promise(settings: EvalSettings) -> str:
    """What the set of a new sample does."""
    level = f"{100 * (1 - settings.alpha):g}%"
    scope = {
        "marginal": "on average over all classes, not for each class or sample",
        "class": "within each true class",
        "class_group": "whichever class group that class is in",
    }[settings.calibration]
    return f"holds its true class with probability at least {level}, {scope}"


def _guarantee(evaluations: Sequence[Evaluation]) -> str:
    settings = evaluations[0].settings
    level, holds = f"{100 * (1 - settings.alpha):g}%", promise(settings)
    if all(evaluation.groups is None for evaluation in evaluations):
        return (
            f"The set of a new sample {holds}, provided that new samples are exchangeable with "
            "the calibration rows."
        )
    if settings.per_group == "one":
        return (
            f"The set of one random sample from a new group (a patient, say) {holds}, provided "
            "that groups are exchangeable. Each split uses one random row per group, so all "
            "figures weigh groups equally. Nothing is promised for all of a group's samples."
        )
    return (
        f"The {level} level is approximate here: no split cuts through a group, but every row of "
        "a group is used, and these are not independent. Large groups weigh more, and coverage "
        "strays further than the ranges shown. eval.per_group=one gives an exact guarantee."
    )


def _notices(evaluations: Sequence[Evaluation]) -> list[str]:
    first = evaluations[0]
    settings = first.settings
    notices = []
    fewest = np.min([e.calibration_rows.min(0) for e in evaluations], axis=0)
    for at, alpha in enumerate(settings.alphas):
        if notice := shortage_notice(fewest, first.strata, alpha, settings.confidence):
            if settings.calibration != "marginal":
                notice += " Each count is the lowest in any split."
            if first.groups is not None and settings.per_group == "one":
                notice += " Rows that share a group count as one."
            notices.append(notice)
        tied = max(e.tied[at] / e.class_rows.sum() for e in evaluations)
        if tied >= TIED_SHARE:
            notices.append(
                f"At α = {alpha:g}, {tied:.0%} of the true-label scores tie with the threshold, so "
                "coverage can exceed its theoretical range. Rounded, repeated or zero "
                "probabilities cause this; unrounded logits or a randomised score usually cure it."
            )
    class_rows = np.sum([e.class_rows for e in evaluations], axis=0)
    if absent := [name for name, rows in zip(first.classes, class_rows, strict=True) if not rows]:
        notices.append(
            f"No evaluated row is of these classes: {listing(absent)}. They can still appear in "
            "sets, and figures by class skip them."
        )
    for temperature in sorted({e.temperature for e in evaluations if e.temperature_rows}):
        if temperature in BOUNDS:
            notices.append(
                f"The fitted temperature stopped at its limit of {temperature:g}: the model was "
                f"{'always right' if temperature < 1 else 'near chance'} on the rows it was fitted "
                "on. Coverage holds regardless; eval.temperature=1 turns scaling off."
            )
    return notices
