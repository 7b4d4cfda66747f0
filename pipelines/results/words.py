"""A summary in words, for the terminal and for reports."""

from collections.abc import Mapping
from typing import Any

from cpjdot.conformal.calibration import level_name
from cpjdot.conformal.coverage_law import percent_range
from cpjdot.conformal.summary import METRICS, format_metric
from cpjdot.names import counted, listing
from cpjdot.settings.data import BUILT_IN
from pipelines.results.headline import headline_remarks, shortfall_warnings
from pipelines.results.summary import levels

Summary = Mapping[str, Any]

USES = {
    "train_and_calibrate": "both train and calibrate",
    "train": "only train",
    "calibrate": "only calibrate",
    "test": "only test",
}
CALIBRATIONS = {"marginal": "marginal", "class": "per-class", "class_group": "per-class-group"}


def describe(summary: Summary) -> str:
    """Give the answer, for the terminal."""
    lines = [f"Method: {summary['method']}"] if summary["method"] else []
    lines += [describe_data(summary), describe_protocol(summary), ""]
    if summary["rows"]:
        lines += [*_figure_lines(summary), ""]
    lines += [f"Warning: {text}" for text in shortfall_warnings(summary)]
    lines += [f"Notice: {notice}" for notice in summary["notices"]]
    lines += [*remarks(summary), "", *describe_guarantee(summary)]
    if count := len(summary["data_notices"]):
        lines.append(f"The data check left {counted(count, 'notice')}: see the report.")
    return "\n".join(lines)


def remarks(summary: Summary) -> list[str]:
    """List the sentences that follow the figures and their warnings."""
    spread = [describe_spread(summary)] if summary["rows"] else []
    return [*headline_remarks(summary), *spread, *summary.get("remarks", ())]


def describe_data(summary: Summary) -> str:
    data = summary["data"]
    named = "; ".join(f"{role} {listing(names)}" for role, names in data.items())
    if {name for names in data.values() for name in names} <= {*BUILT_IN}:
        return f"Data: the built-in example ({named}). Give your own with --source and --target."
    return f"Data: {named}."


def describe_protocol(summary: Summary) -> str:
    """Say how the sets were made, and from which labels."""
    score = f"Score: {summary['variant']}, {CALIBRATIONS[summary['calibration']]} calibration"
    if uses := summary.get("uses"):
        done = [f"{uses[key]:,} {words}" for key, words in USES.items() if uses[key]]
        return (
            f"{score}. Of the target's labels, {', '.join(done) or 'there are none'}. "
            f"It also has {counted(uses['pool'], 'unlabelled sample')}."
        )
    runs = f"{len(summary['runs'])} runs × " if len(summary["runs"]) > 1 else ""
    return (
        f"{score}; {runs}{summary['repeats']} splits into {summary['calibration_rows']:,} "
        f"calibration and {summary['test_rows']:,} test rows."
    )


def describe_spread(summary: Summary) -> str:
    """Say what the figures were measured on, and what their ± means."""
    rows = counted(summary["rows"], "row")
    if summary["measured_on"] == "test":
        return (
            f"Measured on {rows} that nothing else saw. ± is one standard error over those rows, "
            "for this one set of labels; other labels would move the figures further."
        )
    if summary["measured_on"] == "left_out":
        return (
            f"Estimated from the {rows} that calibrate, each left out in turn; ± is one standard "
            "error over those rows. Their overall coverage meets the target by construction, so it "
            "tests nothing: the guarantee is the evidence."
        )
    text = (
        f"± is one standard deviation over splits of the same {rows}; other labelled rows would "
        "move the figures further."
    )
    if len(summary["runs"]) > 1:
        size = summary["set_size"]
        text += (
            f" Set size varies by ± {size['std_between_seeds']:.2f} between seeds and "
            f"± {size['std_between_splits']:.2f} between splits."
        )
    return text


def describe_guarantee(summary: Summary) -> list[str]:
    """State the guarantee, how far coverage can stray, and what would tighten it."""
    if (law := summary["coverage_range"]) is None:
        return [summary["guarantee"]]
    asked = summary["alpha"], summary["confidence"]
    if not law["suffices"]:
        too_few = f"There are too few calibration rows for {level_name(*asked)}: sets are full."
        return [summary["guarantee"], too_few]
    rows, unit, sentences = f"{law['calibration_rows']:,} rows", "rows", []
    if divided := summary["calibration"] != "marginal" or summary["protected"]:
        rows += f" of {law['stratum']} (the scarcest with a finite threshold)"
        unit += f" of {law['stratum']}"
    if summary["measured_on"] == "splits" or divided:  # else it is stated above
        sentences.append(
            f"Calibrating once on {rows} gives a long-run coverage of "
            f"{percent_range(*law['future'])}, with probability {law['confidence']:.0%}."
        )
    if summary["measured_on"] == "splits":
        spread = percent_range(*law["future_with_all_rows"])
        sentences.append(f"On all {law['all_rows']:,}, it is {spread}.")
    if needs := [f"±{need['margin']:.1%} takes {need['rows']:,}" for need in law["tighter"]]:
        sentences.append(f"To tighten that, in labelled {unit}: {'; '.join(needs)}.")
    return [summary["guarantee"], *filter(None, [" ".join(sentences)])]


def figure_rows(summary: Summary) -> list[list[str]]:
    """Lay the figures out with a row for each metric and a column for each α, after a header."""
    rows = [["", *(f"α = {level['alpha']:g}" for level in levels(summary))]]
    for name in filter(summary.__contains__, METRICS):
        rows.append([METRICS[name], *(mean_and_std(name, level) for level in levels(summary))])
    return rows


def mean_and_std(name: str, level: Summary) -> str:
    return " ± ".join(format_metric(name, level[name][key]) for key in ("mean", "std"))


def _figure_lines(summary: Summary) -> list[str]:
    return ["  " + "".join(f"{cell:<21}" for cell in row).rstrip() for row in figure_rows(summary)]
