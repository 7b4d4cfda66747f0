"""A summary in words, for the terminal and for reports."""

from collections.abc import Mapping
from typing import Any

from cpjdot.conformal.calibration import level_name
from cpjdot.conformal.coverage_law import percent_range
from cpjdot.conformal.summary import METRICS, format_metric
from cpjdot.files.paths import shortened
from cpjdot.names import counted, listing
from cpjdot.settings.data import BUILT_IN
from pipelines.results.headline import headline_remarks, shortfall_warnings
from pipelines.results.summary import levels

Summary = Mapping[str, Any]

USES = {
    "train_and_calibrate": "both train and calibrate the model",
    "train": "only train",
    "calibrate": "only calibrate",
    "test": "only test",
}
CALIBRATIONS = {
    "marginal": "",
    "class": ", per-class calibration",
    "class_group": ", per-class-group calibration",
}
MEANINGS = {
    "set_size": "classes in a set, on average, of {classes}",
    "coverage": "sets that hold the true class; the goal is {goal}",
    "accuracy": "how often the likeliest class is right",
    "empty_rate": "sets that hold no class",
    "singleton_rate": "sets that hold exactly one class",
    "conflict_rate": "sets that mix opposed classes, such as benign and malignant",
    "macro_coverage": "coverage if every class counted equally",
    "class_coverage_gap": "how far a class's coverage is from the goal, on average",
}


def describe(summary: Summary) -> str:
    """Give the answer, for the terminal."""
    lines = [describe_data(summary), describe_labels(summary), describe_method(summary), ""]
    if summary["rows"]:
        lines += [*_figure_lines(summary), ""]
    lines += [f"Warning: {text}" for text in shortfall_warnings(summary)]
    lines += [f"Notice: {notice}" for notice in summary["notices"]]
    guarantee, *ranges = describe_guarantee(summary)
    lines += [*remarks(summary), "", f"Guarantee: {guarantee}", *ranges]
    if count := len(summary["data_notices"]):
        lines.append(f"The data check left {counted(count, 'notice')}: see the report.")
    return "\n".join(lines)


def remarks(summary: Summary) -> list[str]:
    """List the sentences that follow the figures and their warnings."""
    spread = [describe_spread(summary)] if summary["rows"] else []
    return [*headline_remarks(summary), *spread, *summary.get("remarks", ())]


def describe_data(summary: Summary) -> str:
    data = summary["data"]
    named = "; ".join(f"{role} {listing(map(shortened, names))}" for role, names in data.items())
    if {name for names in data.values() for name in names} <= {*BUILT_IN}:
        return f"Data: the built-in example ({named}). Give your own with --source and --target."
    return f"Data: {named}."


def describe_method(summary: Summary) -> str:
    """Name the method, and the score by which a class joins a set."""
    score = f"Conformal score: {summary['variant']}{CALIBRATIONS[summary['calibration']]}."
    return f"Method: {summary['method']}. {score}" if summary["method"] else score


def describe_labels(summary: Summary) -> str:
    """Say what the target's labels were used for."""
    if uses := summary.get("uses"):
        done = [f"{uses[key]:,} {words}" for key, words in USES.items() if uses[key]]
        return (
            f"Of the target's labels, {', '.join(done) or 'there are none'}. "
            f"It also has {counted(uses['pool'], 'unlabelled sample')}."
        )
    runs = f", for each of {len(summary['runs'])} runs" if len(summary["runs"]) > 1 else ""
    return (
        f"Measured over {counted(summary['repeats'], 'random split')} of the held-out labels{runs}"
        f": {summary['calibration_rows']:,} calibrate the sets, and {summary['test_rows']:,} test "
        "them."
    )


def describe_spread(summary: Summary) -> str:
    """Say what the figures were measured on, and what their ± means."""
    rows = counted(summary["rows"], "labelled sample")
    if summary["measured_on"] == "test":
        return (
            f"Measured on {rows} kept for testing. ± is one standard error over those, for this "
            "one set of labels; other labels would move the figures further."
        )
    if summary["measured_on"] == "left_out":
        return (
            f"The figures are estimated from the {rows}, each left out in turn; ± is one standard "
            "error. Their overall coverage meets the goal by construction, so it tests nothing: "
            "the guarantee is the evidence."
        )
    text = (
        f"± is one standard deviation over splits of the same {rows}; other labels would "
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
        too_few = f"There are too few labels for {level_name(*asked)}, so sets are full."
        return [summary["guarantee"], too_few]
    rows, unit, sentences = counted(law["calibration_rows"], "label"), "labels", []
    if divided := summary["calibration"] != "marginal" or summary["protected"]:
        rows += f" of {law['stratum']} (the scarcest that can be ruled out)"
        unit += f" of {law['stratum']}"
    if summary["measured_on"] == "splits" or divided:  # else it is stated above
        sentences.append(
            f"One draw of {rows} gives a long-run coverage of {percent_range(*law['future'])}, "
            f"with probability {law['confidence']:.0%}."
        )
    if summary["measured_on"] == "splits":
        spread = percent_range(*law["future_with_all_rows"])
        sentences.append(f"On all {law['all_rows']:,}, it is {spread}.")
    if needs := [f"±{need['margin']:.1%} takes {need['rows']:,}" for need in law["tighter"]]:
        sentences.append(f"More {unit} narrow that range: {'; '.join(needs)}.")
    return [summary["guarantee"], *filter(None, [" ".join(sentences)])]


def figure_rows(summary: Summary) -> list[list[str]]:
    """Lay the figures out with a row for each metric and a column for each α, after a header."""
    rows = [["", *(f"α = {level['alpha']:g}" for level in levels(summary))]]
    for name in filter(summary.__contains__, METRICS):
        rows.append([METRICS[name], *(mean_and_std(name, level) for level in levels(summary))])
    return rows


def mean_and_std(name: str, level: Summary) -> str:
    return " ± ".join(format_metric(name, level[name][key]) for key in ("mean", "std"))


def meanings(summary: Summary) -> dict[str, str]:
    """Explain each of the summary's metrics in a few words."""
    goal = "1 − α" if summary["extra_levels"] else f"{100 * (1 - summary['alpha']):g}%"
    facts = {"classes": len(summary["by_class"]), "goal": goal}
    return {name: MEANINGS[name].format(**facts) for name in METRICS if name in summary}


def _figure_lines(summary: Summary) -> list[str]:
    """Lay out the figures with their meanings, but for those that only the report needs."""
    header, *rows = figure_rows(summary)
    has_empty = any(level["empty_rate"]["mean"] for level in levels(summary))
    shown = [[*header, ""]] if summary["extra_levels"] else []
    for row, (name, meaning) in zip(rows, meanings(summary).items(), strict=True):
        if name != "class_coverage_gap" and (name != "empty_rate" or has_empty):
            shown.append([*row, meaning])
    widths = [max(map(len, column)) for column in zip(*shown, strict=True)]
    return ["  ".join(["", *map(str.ljust, row, widths)]).rstrip() for row in shown]
