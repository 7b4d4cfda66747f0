"""What belongs beside a coverage: the classes that it fails, and what small sets are worth."""

import shlex
from collections.abc import Mapping, Sequence
from typing import Any

from cpjdot.names import counted, listing

Figures = Mapping[str, Any]

DOUBTFUL_SHOWN = 3


def shortfall_warnings(summary: Figures) -> list[str]:
    """Name the classes that are clearly short of the target, with the remedy."""
    clear = [row for row in summary["short_classes"] if row["clearly"]]
    warnings = []
    if exposed := [row for row in clear if not row["guaranteed"]]:
        most_missed = max(exposed, key=lambda row: row["rows"] - row["covered"])
        warnings.append(
            f"These classes are covered clearly less often than the goal: {counts(exposed)}. "
            "The guarantee is an average over classes. To guarantee one that matters, add "
            f"{protect_flag(most_missed['class'])}."
        )
    if unlucky := [row for row in clear if row["guaranteed"]]:
        warnings.append(
            f"These classes have a guarantee of their own, yet fall short: {counts(unlucky)}. It "
            "is an average over draws of the labels, and a draw with few cases can be unlucky. "
            "Label more cases, or set eval.confidence."
        )
    return warnings


def headline_remarks(summary: Figures) -> list[str]:
    """Say what protection did, which other classes are in doubt, and how small sets fare."""
    if not summary["rows"]:
        return []
    left_out = summary["measured_on"] == "left_out"
    remarks = [describe_protected(row, left_out=left_out) for row in summary["protected"]]
    if plain := summary["unprotected_set_size"]:
        size = summary["set_size"]["mean"]
        remarks.append(
            f"Protection changes the set size from {plain:.2f} to {size:.2f} "
            f"({size / plain - 1:+.1%})."
        )
    remarks += _doubts(summary)
    sentences = []
    if (right := summary["singleton_accuracy"]) is not None:
        sentences.append(
            f"{summary['singleton_rate']['mean']:.1%} of the sets hold one class, and {right:.1%} "
            "of those are right."
        )
    if empty := summary["empty_rate"]["mean"]:
        sentences.append(f"{max(empty, 0.001):.1%} of the sets are empty, and count as misses.")
    return remarks + [" ".join(sentences)] * bool(sentences)


def describe_protected(row: Figures, *, left_out: bool = False) -> str:
    text = f"Protected at {100 * row['target']:g}%: {row['name']}"
    if row["coverage"] is None:
        text += " has no measured cases"
    else:
        text += f" is covered in {row['coverage']:.1%} of {counted(row['rows'], 'case')}"
        text += ", by construction" * left_out
        if (plain := row["unprotected_coverage"]) is not None:
            text += f" ({plain:.1%} without protection)"
    text += f", and is ruled out for {row['ruled_out']:.1%} of all samples."
    if row["missing_cases"]:
        text += (
            f" The model has {counted(row['cases'], 'labelled case')} of it to calibrate on, and "
            f"needs {row['missing_cases']:,} more."
        )
    return text


def counts(rows: Sequence[Figures]) -> str:
    """List short classes as `mel 72% (13 of 18)`."""
    return listing(
        f"{row['class']} {row['coverage']:.0%} ({row['covered']:,} of {row['rows']:,})"
        for row in rows
    )


def protect_flag(name: str) -> str:
    return f"--protect {shlex.quote(name)}" if name[:1] != "-" else shlex.quote(f"--protect={name}")


def _doubts(summary: Figures) -> list[str]:
    """With few labels a failing class is seldom clearly short, so silence would mislead."""
    doubtful = [
        row for row in summary["short_classes"] if not (row["clearly"] or row["guaranteed"])
    ]
    sentences = []
    if doubtful:
        more = len(doubtful) - DOUBTFUL_SHOWN
        sentences.append(
            f"Below the goal, though not clearly: {counts(doubtful[:DOUBTFUL_SHOWN])}"
            f"{f' and {more} more' if more > 0 else ''}."
        )
    named = {row["class"] for row in summary["short_classes"] if row["clearly"]}
    if scarce := [name for name in summary["scarce_classes"] if name not in named]:
        sentences.append(f"Too few labels to tell how well these are covered: {listing(scarce)}.")
    if sentences and not any(row["clearly"] for row in summary["short_classes"]):
        sentences.append("--protect CLASS guarantees a class's own coverage.")
    return [" ".join(sentences)] * bool(sentences)
