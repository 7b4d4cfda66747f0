"""The figures of the evaluations of one or more training seeds, as plain JSON values."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpjdot.conformal import by_class, coverage_law, wording
from cpjdot.conformal.calibration import missing_rows
from cpjdot.conformal.measurement import Evaluation
from cpjdot.conformal.planning import usual_margins

METRICS = {
    "set_size": "Set size",
    "coverage": "Coverage",
    "accuracy": "Accuracy",
    "empty_rate": "Empty sets",
    "singleton_rate": "One-class sets",
    "conflict_rate": "Conflicting sets",
    "macro_coverage": "Mean class coverage",
    "class_coverage_gap": "Class coverage gap",
}
LAW_SPLITS = 5


def summarize(evaluations: Sequence[Evaluation]) -> dict[str, Any]:
    """Reduce the evaluations of one setting, one for each training seed, to plain JSON values.

    Parameters
    ----------
    evaluations : sequence of Evaluation
        One or more results of `evaluate`, with the same settings and classes.

    Returns
    -------
    dict
        The figures at `eval.alpha`, with those of other levels under `extra_levels`. Each metric,
        such as `set_size`, has a `mean` and a `std`. `short_classes` lists the classes below the
        target, and `guarantee` and `notices` are sentences. docs/evaluation.md lists every key.

    Examples
    --------
    The overall coverage is 90%, although the rare class is missed most of the time:

    >>> from cpjdot.conformal.evaluation import EvalSettings, Predictions, evaluate
    >>> generator = np.random.default_rng(0)
    >>> labels = (generator.random(2000) < 0.1).astype(int)
    >>> logits = generator.normal(size=(2000, 2)) + np.eye(2)[labels] + [2, 0]
    >>> rows = Predictions(("common", "rare"), logits, labels)
    >>> summary = summarize([evaluate(rows, EvalSettings(score="hps"))])
    >>> f"{summary['coverage']['mean']:.2f}", summary["short_classes"][0]["class"]
    ('0.90', 'rare')
    """
    first = evaluations[0]
    settings = first.settings
    levels = [
        {
            "alpha": alpha,
            "confidence": settings.confidence,
            **level_figures(evaluations, alpha),
            "coverage_range": _coverage_range(evaluations, alpha),
            "by_class": _by_class(evaluations, at),
            "by_class_group": _by_class_group(evaluations, at),
            "by_set_size": (sizes := _by_set_size(evaluations, at)),
            "singleton_accuracy": next(
                (row["coverage"] for row in sizes if row["size"] == 1), None
            ),
            "short_classes": by_class.short_classes(by_class.class_coverages(evaluations, at)),
            "scarce_classes": by_class.scarce_classes(evaluations, at),
            "protected": by_class.protected_figures(evaluations, at),
            "unprotected_set_size": by_class.unprotected_set_size(evaluations, at),
        }
        for at, alpha in enumerate(settings.alphas)
    ]
    measured_on = "splits"
    if first.ranking is not None:
        measured_on = "test" if first.ranking.tested else "left_out"
    return {
        "score": settings.score,
        "variant": settings.variant,
        "calibration": settings.calibration,
        "guarantee": wording.guarantee(evaluations),
        "measured_on": measured_on,
        "std_is": "standard error" if first.ranking else "standard deviation",
        "repeats": len(first.calibration_rows),
        "rows": _typical([e.class_rows.sum() for e in evaluations]),
        "calibration_rows": _typical([e.calibration_rows.sum(1) for e in evaluations]),
        "test_rows": _typical([e.tally.by_size[0].sum((1, 2)) for e in evaluations]),
        "notices": wording.notices(evaluations),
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


def measured_law(evaluations: Sequence[Evaluation], alpha: float) -> coverage_law.Law:
    """The law that test coverage should follow. Rows per stratum vary, so it mixes some splits."""
    counts = [
        (tuple(calibration), tuple(test))
        for e in evaluations
        for calibration, test in zip(e.calibration_rows[:LAW_SPLITS], _test_rows(e), strict=False)
    ]
    confidence = evaluations[0].settings.confidence
    alphas = evaluations[0].strata.alphas(alpha)
    laws = {
        key: coverage_law.measured_coverage_law(*key, alphas, confidence) for key in set(counts)
    }
    return coverage_law.mixture([laws[key] for key in counts])


def level_figures(evaluations: Sequence[Evaluation], alpha: float) -> dict[str, dict[str, Any]]:
    """Give each metric its mean, and its spread over the splits or, with ranks, over the rows."""
    runs = [
        {name: values[e.alphas.index(alpha)] for name, values in e.metrics().items()}
        for e in evaluations
    ]
    values = {name: np.stack([run[name] for run in runs]) for name in runs[0]}
    if evaluations[0].ranking is None or not values:
        return {name: spread(own) for name, own in values.items()}
    [evaluation] = evaluations
    level = evaluation.alphas.index(alpha)
    means = {name: own.item() for name, own in values.items()}
    sizes = evaluation.tally.by_size[level, 0].sum(-1)
    outcomes, rows = evaluation.tally.by_class[level, 0], sizes.sum()
    coverages = np.array(
        [covered / (missed + covered) for missed, covered in outcomes if missed + covered]
    )
    gaps = np.abs(coverages - (1 - alpha))
    variances = {name: mean * (1 - mean) / rows for name, mean in means.items()} | {
        "set_size": sizes @ (np.arange(len(sizes)) - means["set_size"]) ** 2 / rows**2,
        "macro_coverage": coverages.var() / len(coverages),
        "class_coverage_gap": gaps.var() / len(gaps),
    }
    return {name: {"mean": means[name], "std": float(variances[name] ** 0.5)} for name in means}


def _test_rows(evaluation: Evaluation) -> NDArray[np.int64]:
    """[splits, strata]"""
    rows = np.zeros_like(evaluation.calibration_rows)
    np.add.at(rows.T, evaluation.strata.of_class, evaluation.tally.by_class[0].sum(-1).T)
    return rows


def _typical(counts: Sequence[Any]) -> int:
    return round(float(np.mean(counts)))


def _coverage_range(evaluations: Sequence[Evaluation], alpha: float) -> dict[str, Any] | None:
    """Give the Beta range of the stratum with the fewest calibration rows that still suffice."""
    ranking = evaluations[0].ranking
    if ranking is not None and ranking.procedure == "cross":
        return None
    counts = np.mean([e.calibration_rows.mean(0) for e in evaluations], axis=0).round()
    confidence = evaluations[0].settings.confidence
    strata = evaluations[0].strata
    measured = None if ranking else list(measured_law(evaluations, alpha).central_range())
    usable = np.flatnonzero(missing_rows(counts, strata, alpha, confidence) == 0)
    stratum = usable[counts[usable].argmin()] if len(usable) else counts.argmax()
    rows, alpha = int(counts[stratum]), strata.alphas(alpha)[stratum]
    # A model that is evaluated by splits is then calibrated on their test rows too.
    all_rows = rows + (0 if ranking else _typical([_test_rows(e)[:, stratum] for e in evaluations]))
    margins = usual_margins(alpha)
    needs = [
        {"margin": m, "rows": coverage_law.rows_for_margin(alpha, m, confidence)} for m in margins
    ]
    return {
        "confidence": coverage_law.CONFIDENCE,
        "stratum": strata.names[stratum],
        "suffices": bool(len(usable)),
        "calibration_rows": rows,
        "future": list(coverage_law.coverage_range(rows, alpha, confidence)),
        "all_rows": all_rows,
        "future_with_all_rows": list(coverage_law.coverage_range(all_rows, alpha, confidence)),
        "measured": measured,
        "tighter": [need for need in needs if need["rows"] > all_rows][:3],
    }


def _by_class(evaluations: Sequence[Evaluation], level: int) -> list[dict[str, Any]]:
    counts = np.sum([e.tally.by_class[level].sum(0) for e in evaluations], axis=0)
    infinite = np.mean([np.isinf(e.thresholds[level]).mean(0) for e in evaluations], axis=0)
    rows = np.mean([e.class_rows for e in evaluations], axis=0)
    ranking = evaluations[0].ranking
    return [
        {
            "class": name,
            **({"calibration_rows": int(ranking.calibration_counts[at])} if ranking else {}),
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
