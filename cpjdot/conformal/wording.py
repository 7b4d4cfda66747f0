"""The guarantee of an evaluation, and the notices that qualify it, in words."""

from collections.abc import Sequence

import numpy as np

from cpjdot.conformal.calibration import level_name, rows_needed, shortage_notice
from cpjdot.conformal.coverage_law import CONFIDENCE, coverage_range, percent_range
from cpjdot.conformal.measurement import Evaluation, Ranking
from cpjdot.conformal.temperature import BOUNDS
from cpjdot.names import listing
from cpjdot.settings.evaluation import EvalSettings

TIED_SHARE = 0.01


def guarantee(evaluations: Sequence[Evaluation]) -> str:
    """State what is promised for a new sample, and on which terms."""
    first = evaluations[0]
    if first.ranking is not None:
        text = _guarantee_of_ranking(first.ranking, first.settings)
    else:
        text = _guarantee_of_splits(evaluations) + _confidence_promise(first.settings)
    alpha = first.settings.alpha
    if each := [f"{p.name} at {100 * (1 - p.alpha(alpha)):g}%" for p in first.strata.protected]:
        text += f" That also holds among the samples of each protected class: {listing(each)}."
    return text


def notices(evaluations: Sequence[Evaluation]) -> list[str]:
    """List what a reader of the figures should know, such as that rows are too few."""
    first = evaluations[0]
    found = _level_notices(evaluations)
    if first.ranking is not None:
        return found + _ranking_notices(first, first.ranking, rows_suffice=not found)
    class_rows = np.sum([e.class_rows for e in evaluations], axis=0)
    if absent := [name for name, rows in zip(first.classes, class_rows, strict=True) if not rows]:
        found.append(
            f"No evaluated row is of these classes: {listing(absent)}. They can still appear in "
            "sets, and figures by class skip them."
        )
    for temperature in sorted({e.temperature for e in evaluations if e.temperature_rows}):
        if temperature in BOUNDS:
            found.append(
                f"The fitted temperature stopped at its limit of {temperature:g}: the model was "
                f"{'always right' if temperature < 1 else 'near chance'} on the rows it was fitted "
                "on. Coverage holds regardless; eval.temperature=1 turns scaling off."
            )
    return found


def _promise(settings: EvalSettings) -> str:
    """What the set of a new sample does."""
    level = f"{100 * (1 - settings.alpha):g}%"
    scope = {
        "marginal": "on average over all classes, not for each class or sample",
        "class": "within each true class",
        "class_group": "whichever class group that class is in",
    }[settings.calibration]
    return f"holds its true class with probability at least {level}, {scope}"


def _confidence_promise(settings: EvalSettings) -> str:
    """What `eval.confidence` adds to the guarantee: a sentence with a leading space, or nothing."""
    if settings.confidence is None:
        return ""
    text = (
        f" On the same terms, at least {100 * settings.confidence:g}% of calibrations give a "
        f"long-run coverage of {100 * (1 - settings.alpha):g}% or more"
    )
    if settings.has_one_threshold:
        return f"{text}."
    unit = settings.calibration.replace("_", " ").replace(
        "marginal", "protected class and the rest"
    )
    return f"{text}. That is for each {unit}, not all at once."


def _guarantee_of_splits(evaluations: Sequence[Evaluation]) -> str:
    settings = evaluations[0].settings
    level, holds = f"{100 * (1 - settings.alpha):g}%", _promise(settings)
    if all(evaluation.groups is None for evaluation in evaluations):
        return (
            f"The set of a new sample {holds}, provided that new samples are drawn at random in "
            "the same way as the labelled ones (they are exchangeable)."
        )
    if settings.per_group == "one":
        return (
            f"The set of one random sample from a new group (a patient, say) {holds}, provided "
            "that new groups are drawn at random in the same way as the labelled ones. Each split "
            "uses one random row per group, so all figures weigh groups equally. Nothing is "
            "promised for all of a group's samples."
        )
    return (
        f"The {level} level is approximate here: no split cuts through a group, but every row of "
        "a group is used, and these are not independent. Large groups weigh more, and coverage "
        "strays further than the ranges shown. eval.per_group=one gives an exact guarantee."
    )


def _guarantee_of_ranking(ranking: Ranking, settings: EvalSettings) -> str:
    if ranking.procedure == "cross":
        return "Cross-conformal sets are guaranteed a coverage of only about 1 − 2α."
    sample, unit = "a new sample", "samples"
    if ranking.grouped:
        sample, unit = "one random sample from a new group (a patient, say)", "groups"
    text = (
        f"By {ranking.procedure} conformal prediction, the set of {sample} {_promise(settings)}, "
        f"provided that new {unit} are drawn at random in the same way as the labelled ones."
        f"{_confidence_promise(settings)}"
    )
    rows = int(ranking.calibration_counts.sum())
    if settings.has_one_threshold and rows >= rows_needed(settings.alpha):
        spread = percent_range(*coverage_range(rows, settings.alpha, settings.confidence))
        text += (
            f" That is an average over draws of the labels: {CONFIDENCE:.0%} of draws of {rows:,} "
            f"give a long-run coverage of {'about ' * (ranking.procedure == 'full')}{spread}"
            f"{', before empty sets are filled' * settings.never_empty}."
        )
    return text


def _level_notices(evaluations: Sequence[Evaluation]) -> list[str]:
    first = evaluations[0]
    settings, found = first.settings, []
    fewest = np.min([e.calibration_rows.min(0) for e in evaluations], axis=0)
    for at, alpha in enumerate(settings.alphas):
        if notice := shortage_notice(fewest, first.strata, alpha, settings.confidence):
            if not settings.has_one_threshold and first.ranking is None:
                notice += (
                    " Each count is the lowest in any split, which calibrates on half of the rows. "
                    "The saved model calibrates on all of them."
                )
            if first.groups is not None and settings.per_group == "one":
                notice += " Rows that share a group count as one."
            found.append(notice)
        tied = max(e.tied[at] / max(e.class_rows.sum(), 1) for e in evaluations)
        if tied >= TIED_SHARE:
            found.append(
                f"At α = {alpha:g}, {tied:.0%} of the true-label scores tie with the threshold, so "
                "coverage can exceed its theoretical range. Rounded, repeated or zero "
                "probabilities cause this; unrounded logits or a randomised score usually cure it."
            )
    return found


def _ranking_notices(evaluation: Evaluation, ranking: Ranking, *, rows_suffice: bool) -> list[str]:
    settings, [accuracy], found = evaluation.settings, evaluation.accuracy, []
    if accuracy > 1 - settings.alpha and rows_suffice:
        found.append(
            f"The likeliest class alone is right for {accuracy:.1%} of the rows, more than "
            f"{level_name(settings.alpha)} asks for. Sets can hardly shrink; a lower eval.alpha "
            "would promise more."
        )
    counts = ranking.calibration_counts
    absent = [name for name, rows in zip(evaluation.classes, counts, strict=True) if not rows]
    if absent and settings.calibration == "marginal" and counts.any():
        found.append(
            f"No label that calibrates is of these classes: {listing(absent)}. They can still "
            "appear in sets, and the guarantee, an average over all classes, holds."
        )
    return found
