"""The figures of a run that uses every label, and the words that say what they are worth."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpjdot.conformal.calibration import class_strata, level_name, rows_needed, shortage_notice
from cpjdot.conformal.coverage_law import CONFIDENCE, coverage_range
from cpjdot.conformal.summary import METRICS, confidence_promise, percent_range, promise
from cpjdot.conformal.tally import hold_conflict
from cpjdot.names import counted, listing
from pipelines.results.ranked import RankedRun
from pipelines.results.summary import figure_lines

USES = {
    "train_and_calibrate": "both train and calibrate",
    "train": "only train",
    "calibrate": "only calibrate",
    "test": "only test",
}


def summarize_ranked(run: RankedRun) -> dict[str, Any]:
    """As in summary.json. A figure's `std` is its standard error over the rows."""
    settings = run.settings.eval
    first, *others = (level_figures(run, alpha) for alpha in settings.alphas)
    return {
        "method": run.settings.method.name,
        "score": settings.score,
        "variant": settings.variant,
        "calibration": settings.calibration,
        "confidence": settings.confidence,
        "guarantee": _guarantee(run),
        "measured_on": "test" if run.tested else "left_out",
        "rows": len(run.labels),
        "uses": run.uses,
        "train_seconds": run.seconds,
        "notices": [*run.caveats, *_notices(run)],
        "data_notices": [notice for notice in run.notices if notice not in run.caveats],
        **first,
        "extra_levels": others,
    }


def level_sets(run: RankedRun, alpha: float) -> NDArray[np.bool_]:
    settings = run.settings.eval
    return run.ranks.sets(alpha, settings.confidence, never_empty=settings.never_empty)


def level_figures(run: RankedRun, alpha: float) -> dict[str, Any]:
    sets, labels = level_sets(run, alpha), run.labels
    sizes, covered = sets.sum(1), sets[np.arange(len(labels)), labels]
    by_class = [covered[labels == at] for at in range(len(run.classes))]
    coverages = np.array([own.mean() for own in by_class if len(own)])
    values = {
        "set_size": sizes,
        "coverage": covered,
        "accuracy": run.ranks.probabilities.argmax(1) == labels,
        "empty_rate": sizes == 0,
        "singleton_rate": sizes == 1,
        "macro_coverage": coverages,
        "class_coverage_gap": np.abs(coverages - (1 - alpha)),
    }
    if run.conflicts is not None:
        values["conflict_rate"] = hold_conflict(sets, run.conflicts)
    return {
        "alpha": alpha,
        **{name: _mean_and_error(own) for name, own in values.items() if len(own)},
        "by_class": [
            {
                "class": name,
                "calibration_rows": count,
                "rows": len(own),
                "coverage": float(own.mean()) if len(own) else None,
            }
            for name, count, own in zip(run.classes, run.calibration_counts, by_class, strict=True)
        ],
        "by_set_size": [
            {
                "size": size,
                "share": float((sizes == size).mean()),
                "coverage": float(covered[sizes == size].mean()),
            }
            for size in np.unique(sizes).tolist()
        ],
    }


def describe_uses(uses: Mapping[str, int]) -> str:
    done = [f"{uses[key]:,} {words}" for key, words in USES.items() if uses[key]]
    return (
        f"Of the target's labels, {', '.join(done) or 'there are none'}. "
        f"The pool has {counted(uses['pool'], 'unlabelled sample')}."
    )


def describe_measurement(summary: Mapping[str, Any]) -> str:
    rows = counted(summary["rows"], "row")
    if summary["measured_on"] == "test":
        return f"Measured on {rows} that nothing else saw, ± one standard error."
    return (
        f"Estimated from the {rows} that calibrate, each left out in turn, ± one standard error. "
        "Their coverage meets the target by construction, so it tests nothing: the guarantee is "
        "the evidence."
    )


def describe_ranked(summary: Mapping[str, Any]) -> str:
    """The answer, for the terminal."""
    lines = [f"Method: {summary['method']}", describe_uses(summary["uses"])]
    if any(name in summary for name in METRICS):
        lines += ["", *figure_lines(summary), "", describe_measurement(summary)]
    lines += [summary["guarantee"], *(f"Notice: {notice}" for notice in summary["notices"])]
    if count := len(summary["data_notices"]):
        lines.append(f"The data check left {counted(count, 'notice')}: see the report.")
    return "\n".join(lines)


def _mean_and_error(values: NDArray[Any]) -> dict[str, float]:
    return {"mean": float(values.mean()), "std": float(values.std() / np.sqrt(len(values)))}


def _guarantee(run: RankedRun) -> str:
    settings, full = run.settings.eval, run.uses["train_and_calibrate"] > 0
    if run.settings.method.name == "peer":
        return "Cross-conformal sets are guaranteed a coverage of only about 1 − 2α."
    sample, drawn = "a new sample", "it and the calibration rows are drawn at random alike"
    if run.grouped:
        sample, drawn = "one random sample from a new group", "groups are drawn at random alike"
    sentences = [
        f"By {'full' if full else 'split'} conformal prediction, the set of {sample} "
        f"{promise(settings)}, provided that {drawn}.",
        confidence_promise(settings),
    ]
    rows = sum(run.calibration_counts)
    if settings.calibration == "marginal" and rows >= rows_needed(settings.alpha):
        spread = percent_range(*coverage_range(rows, settings.alpha, settings.confidence))
        sentences.append(
            f"That is an average over draws of the labels: {CONFIDENCE:.0%} of draws of {rows:,} "
            f"give a long-run coverage of {'about ' * full}{spread}"
            f"{', before empty sets are filled' * settings.never_empty}."
        )
    return " ".join(filter(None, (sentence.strip() for sentence in sentences)))


def _notices(run: RankedRun) -> list[str]:
    settings = run.settings.eval
    strata = class_strata(settings.calibration, run.classes, run.class_groups)
    counts = strata.count(np.repeat(np.arange(len(run.classes)), run.calibration_counts))
    notices = [shortage_notice(counts, strata, a, settings.confidence) for a in settings.alphas]
    correct = run.ranks.probabilities.argmax(1) == run.labels
    if len(correct) and correct.mean() > 1 - settings.alpha and not any(notices):
        notices.append(
            f"The likeliest class alone is right for {correct.mean():.1%} of the rows, more than "
            f"{level_name(settings.alpha)} asks for. Sets can hardly shrink; a lower eval.alpha "
            "would promise more."
        )
    absent = [name for name, n in zip(run.classes, run.calibration_counts, strict=True) if not n]
    if absent and settings.calibration == "marginal" and not any(counts == 0):
        notices.append(
            f"No calibration row is of these classes: {listing(absent)}. They can still appear in "
            "sets, and the guarantee, an average over all classes, holds."
        )
    return [notice for notice in notices if notice]
