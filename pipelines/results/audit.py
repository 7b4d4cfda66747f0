"""The audit of a deployed model on new samples, as figures and in words."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpjdot.conformal import audit as tests
from cpjdot.conformal.splits import group_codes, one_per_group
from cpjdot.data.domain import Domain
from cpjdot.data.matching.classes import match_names
from cpjdot.errors import InputError
from cpjdot.names import Alert, counted, is_missing, listing, tally
from cpjdot.predictor import Prediction, Predictor
from cpjdot.predictor.inputs import as_samples
from cpjdot.seeds import derive_seed
from pipelines.results.headline import counts

UNLABELLED, UNKNOWN_CLASS = -1, -2
FEW_ROWS = 50
QUESTIONS = {
    "coverage": "Is coverage lower than chance allows?",
    "empty_sets": "Are more sets empty than may miss?",
    "drift": "Do the model's outputs differ from the reference?",
}
VERDICTS = {
    "broken": "ALARM: the promise is broken. The sets miss the true class too often.",
    "drifted": "ALARM: the samples have drifted, so the promise is no longer guaranteed.",
    "quiet": "No alarm: nothing shows that the promise is broken.",
}


@dataclass(frozen=True)
class Audit:
    """`samples` has one row of each group, and `summary` is what audit.json holds.

    `outputs` and `reference` are the probabilities that the test for drift compares.
    """

    samples: Domain
    labels: NDArray[np.int64]
    prediction: Prediction
    outputs: NDArray[np.floating]
    reference: NDArray[np.floating] | None
    summary: dict[str, Any]


def audit_model(
    predictor: Predictor,
    samples: Domain,
    *,
    alpha: float | None = None,
    false_alarm_rate: float = 0.01,
    reference: Domain | None = None,
) -> Audit:
    """Run every test that the model and the samples allow. They share the false-alarm rate."""
    card, given = predictor.card, len(samples)
    samples = _independent(as_samples(samples, card), card.seed)
    reference = reference and _independent(as_samples(reference, card), card.seed)
    predictor = predictor.serving(samples).serving(reference or samples)
    labels, notices = _labels(samples, predictor.classes)
    alpha, confidence = card.eval.alpha if alpha is None else alpha, card.eval.confidence
    views = predictor.views(samples)
    prediction = predictor.predict_views(samples, [views], alpha, confidence=confidence)
    # Only a head that never trained on the calibration rows treats them as it treats new ones.
    blind = predictor.head.without_calibration_training()
    outputs, expected = blind.probabilities(views, card), blind.calibration_probabilities(card)
    topped_up = [
        predictor.calibration_labels == at for at in np.flatnonzero(card.strata.takes_extra_cases)
    ]
    if reference:
        topped_up = []
        expected = blind.probabilities(predictor.views(reference), card)
    promise = (predictor.calibration_labels, card.strata, prediction.alpha)

    labelled = labels != UNLABELLED
    covered = (labels >= 0) & prediction.mask[np.arange(len(labels)), labels.clip(min=0)]
    sizes = prediction.mask.sum(1)
    findings = {}
    if labelled.any():
        # A class that the model lacks has no stratum, and burdens that of the likeliest class.
        filed = np.where(labels >= 0, labels, prediction.probabilities.argmax(1))
        findings["coverage"] = tests.coverage_finding(covered[labelled], filed[labelled], *promise)
    if not labelled.all():
        findings["empty_sets"] = tests.empty_set_finding(sizes == 0, *promise)
    if expected is not None and len(expected):
        findings["drift"] = tests.drift_finding(outputs, expected, card.classes, topped_up)
    level = false_alarm_rate / len(findings)
    alarms = {name for name, finding in findings.items() if finding.p_value <= level}

    notices += [str(notice) for notice in samples.notices if isinstance(notice, Alert)]
    if len(samples) < given:
        notices.append(f"The {given:,} samples form {len(samples):,} groups. One of each counts.")
    if not_new := predictor.seen.notice(samples):
        notices.append(not_new)
    notices += predictor.level_notices(alpha, confidence)
    known, alphas = labels >= 0, card.strata.class_alphas(alpha)
    by_class = enumerate(predictor.classes)
    summary = {
        "verdict": "broken" if alarms - {"drift"} else "drifted" if alarms else "quiet",
        "alpha": prediction.alpha,
        "false_alarm_rate": false_alarm_rate,
        "test_level": level,
        "tests": {k: asdict(found) | {"alarm": k in alarms} for k, found in findings.items()},
        "rows": len(samples),
        "calibration": card.eval.calibration,
        "calibration_rows": len(predictor.calibration_labels),
        "set_size": float(sizes.mean()),
        "empty_rate": float(np.mean(sizes == 0)),
        "coverage": _coverage(covered[labelled]),
        "by_class": [{"class": name, **_coverage(covered[labels == at])} for at, name in by_class],
        "single_class_sets": _coverage(covered[labelled & (sizes == 1)]),
        "short_classes": tests.clearly_short(covered[known], labels[known], card.classes, alphas),
        "protected": [
            {
                "name": own.name,
                "alpha": own.alpha(alpha),
                "ruled_out": float(np.mean(~prediction.mask[:, own.members].any(1))),
                **_coverage(covered[np.isin(labels, own.members)]),
            }
            for own in card.strata.protected
        ],
        "notices": notices + _limits(predictor, labelled, "drift" in findings),
    }
    return Audit(samples, labels, prediction, outputs, expected, summary)


def describe(summary: Mapping[str, Any]) -> str:
    lines = [VERDICTS[summary["verdict"]], ""]
    if summary["coverage"]["rows"]:
        lines.append(
            f"Coverage {with_interval(summary['coverage'])} on "
            f"{counted(summary['coverage']['rows'], 'labelled sample')}; "
            f"promised {100 * (1 - summary['alpha']):g}% over all classes together."
        )
    empty = f", and {summary['empty_rate']:.1%} of the sets are empty" * bool(summary["empty_rate"])
    lines += remarks(summary)
    lines.append(
        f"Mean set size {summary['set_size']:.2f} on {counted(summary['rows'], 'sample')}{empty}."
    )
    lines += [f"{question} {answer} (p-value {p})" for question, answer, p in answers(summary)]
    lines += [describe_rate(summary), *(f"Notice: {notice}" for notice in summary["notices"])]
    return "\n".join(lines)


def remarks(summary: Mapping[str, Any]) -> list[str]:
    """Say what the overall coverage hides: protected classes, short ones, and sets of one class."""
    lines = []
    for own in summary["protected"]:
        found = "no labelled case"
        if own["rows"]:
            found = f"coverage {with_interval(own)} on {counted(own['rows'], 'case')}"
        lines.append(
            f"Protected {own['name']}: {found}; promised {100 * (1 - own['alpha']):g}%. It is "
            f"ruled out for {own['ruled_out']:.0%} of all samples."
        )
    if short := summary["short_classes"]:
        lines.append(f"These classes are clearly covered less often than asked: {counts(short)}.")
    elif measured := [row for row in summary["by_class"] if row["rows"]]:
        lowest = min(measured, key=lambda row: row["mean"])
        lines.append(f"The least covered class is {lowest['class']}: {with_interval(lowest)}.")
    if (single := summary["single_class_sets"])["rows"]:
        lines.append(
            f"Sets of one class were right in {single['mean']:.1%} of "
            f"{counted(single['rows'], 'labelled case')}. Nothing is promised for them alone."
        )
    return lines


def answers(summary: Mapping[str, Any]) -> list[tuple[str, str, str]]:
    """Each test's question, answer and p-value."""
    rows = []
    for name, test in summary["tests"].items():
        where = f", most clearly in {test['subject']}" if test["subject"] else ""
        p_value = f"{test['p_value']:.2g}" if test["p_value"] > 1e-12 else "below 1e-12"
        rows.append((QUESTIONS[name], f"Yes{where}" if test["alarm"] else "No", p_value))
    return rows


def describe_rate(summary: Mapping[str, Any]) -> str:
    return (
        f"A test alarms at p ≤ {summary['test_level']:.2g}, so at most "
        f"{100 * summary['false_alarm_rate']:g}% of audits alarm on samples that are drawn in "
        "the same way as those that calibrated the model."
    )


def with_interval(coverage: Mapping[str, Any]) -> str:
    low, high = coverage["interval"]
    return f"{coverage['mean']:.1%} ({tests.CONFIDENCE:.0%} interval {low:.1%} to {high:.1%})"


def _independent(samples: Domain, seed: int) -> Domain:
    """One random row of each group, a labelled one where there is any."""
    if not len(samples):
        raise InputError(f"{samples.name} has no samples. Give some to audit.")
    codes, labelled = group_codes(samples.groups, len(samples)), samples.has_label
    samples = samples.take(labelled | ~np.isin(codes, codes[labelled]))
    generator = np.random.default_rng(derive_seed(seed, "audit"))
    return samples.take(
        np.sort(one_per_group(group_codes(samples.groups, len(samples)), generator))
    )


def _labels(samples: Domain, classes: tuple[str, ...]) -> tuple[NDArray[np.int64], list[str]]:
    given = samples.labels[samples.has_label]
    index = {name: classes.index(own) for name, own in match_names(given, classes).items()}
    unknown = [name for name in given if name not in index and not is_missing(name)]
    if unknown and not index:
        raise InputError(
            f"{samples.name} has none of the model's classes. It has {tally(unknown)}, and the "
            f"model has {listing(classes)}. Rename the labels, or remove them."
        )
    index |= dict.fromkeys(unknown, UNKNOWN_CLASS)
    labels = np.array([index.get(name, UNLABELLED) for name in samples.labels], dtype=np.int64)
    notice = f"The model lacks these classes, and their samples count as misses: {tally(unknown)}."
    return labels, [notice] if unknown else []


def _coverage(covered: NDArray[np.bool_]) -> dict[str, Any]:
    if not len(covered):
        return {"rows": 0, "mean": None, "interval": None}
    interval = tests.coverage_interval(int(covered.sum()), len(covered))
    return {"rows": len(covered), "mean": float(covered.mean()), "interval": interval}


def _limits(predictor: Predictor, labelled: NDArray[np.bool_], tested_drift: bool) -> list[str]:
    """What this audit could not see, or had to assume."""
    limits = {
        "This model stores no outputs of its calibration samples, so drift was not tested. Give "
        "samples from that time as --reference, or recalibrate it.": not tested_drift,
        "Without labels, coverage is not measured: a change that leaves the model's outputs alike "
        "goes unseen.": not labelled.any(),
        "Coverage speaks for all samples only if the labelled ones were chosen at random.": (
            labelled.any() and not labelled.all()
        ),
        f"With fewer than {FEW_ROWS} samples, only a gross change is found.": (
            len(labelled) < FEW_ROWS
        ),
        "The model trained on its calibration samples, so the false-alarm rate may be higher.": (
            predictor.calibration_seen
        ),
        "This model's labels both train and calibrate it, so the false-alarm rate of the tests "
        "that count misses is approximate, and not proved.": predictor.head.trains_on_calibration,
        "The model was calibrated with eval.per_group=all. If those samples had groups, the "
        "false-alarm rate may be higher.": predictor.card.eval.per_group == "all",
    }
    return [text for text, applies in limits.items() if applies]
