"""The report of a run, a search or an evaluation."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from cpjdot.conformal.summary import METRICS, format_metric
from cpjdot.names import counted, listing
from cpjdot.settings.loading import dump_settings
from pipelines.report import evaluation_plots as plots
from pipelines.report.page import (
    Block,
    Section,
    cards,
    code,
    folded,
    notices,
    paragraph,
    side_by_side,
    table,
    write_page,
)
from pipelines.report.pictures import picture_sections
from pipelines.report.plots import Plot
from pipelines.results import words
from pipelines.results.headline import shortfall_warnings
from pipelines.results.summary import Results


def write_report(
    folder: Path, results: Results, more: Sequence[Section] = (), title: str | None = None
) -> None:
    """Write report.html, with `more` sections after the guarantee, and each plot under plots/."""
    summary = results.summary
    figures = plots.evaluation_plots(results)
    curves = plots.training_curves(results)
    for name, figure in (figures | curves).items():
        figure.save(folder / "plots" / f"{name}.svg")
    overall = [figures[n] for n in ("size_against_alpha", "coverage_histogram") if n in figures]
    sections = [
        Section("", [*_answer(summary), side_by_side(*overall)]),
        *_pictures(results),
        Section("What is guaranteed", list(map(paragraph, words.describe_guarantee(summary)))),
        *more,
    ]
    if summary["rows"]:
        sections.append(Section("Classes and set sizes", _breakdown(summary, figures)))
        sections.append(Section("All figures", _figure_tables(summary)))
    if curves:
        sections.append(Section("Training", [side_by_side(*curves.values())]))
    sections.append(Section("Data and settings", _provenance(results)))
    tables = listing(run.path.name for run in results.runs)
    subject = f"method {summary['method']}" if summary["method"] else tables
    title = title or f"Prediction sets of {subject}"
    describers = words.describe_data, words.describe_labels, words.describe_method
    subtitle = " ".join(describe(summary) for describe in describers)
    write_page(folder / "report.html", title, subtitle, sections)


def _breakdown(summary: Mapping[str, Any], figures: Mapping[str, Plot]) -> list[Block]:
    blocks: list[Block] = [figures["coverage_by_class"]]
    if groups := summary["by_class_group"]:
        rows = [(row["class_group"], percent(row["coverage"])) for row in groups]
        blocks.append(table(["Class group", "Coverage"], rows))
    blocks.append(folded("Every class", _class_table(summary)))
    return [*blocks, side_by_side(figures["set_sizes"], figures["coverage_by_size"])]


def _pictures(results: Results) -> list[Section]:
    run, evaluation = results.runs[0], results.evaluations[0]
    shown = evaluation.examples
    if shown.ids is None or not run.images:
        return []
    paths = [run.images.get(name, "") for name in shown.ids]
    count = min(each.settings.eval.pictures for each in results.runs)
    return picture_sections(
        paths, evaluation.example_sets, shown.labels, shown.classes, count=count
    )


def _answer(summary: Mapping[str, Any]) -> list[Block]:
    blocks = [_headline(summary), notices([*shortfall_warnings(summary), *summary["notices"]])]
    blocks += map(paragraph, words.remarks(summary))
    if found := summary["data_notices"]:
        title = f"The data check left {counted(len(found), 'notice')}"
        blocks.append(folded(title, notices(found)))
    return blocks


def _headline(summary: Mapping[str, Any]) -> Block:
    floor = "at least " if summary.get("confidence") else ""
    remarks = {
        "set_size": f", of {len(summary['by_class'])} classes",
        "coverage": f", goal {floor}{100 * (1 - summary['alpha']):g}%",
        "accuracy": ", of the likeliest class",
        "empty_rate": "",
        "singleton_rate": "",
        "conflict_rate": ", mixing opposed classes",
    }
    if summary["measured_on"] == "left_out":
        remarks["coverage"] += ", met by construction"
    if (right := summary["singleton_accuracy"]) is not None:
        remarks["singleton_rate"] = f", right {right:.0%} of the time"
    return cards(
        (
            METRICS[name],
            format_metric(name, summary[name]["mean"]),
            f"± {format_metric(name, summary[name]['std'])}{remark}",
        )
        for name, remark in remarks.items()
        if name in summary
    )


def _class_table(summary: Mapping[str, Any]) -> Block:
    header, key, form = "Calibration rows", "calibration_rows", ","
    if summary["measured_on"] == "splits":
        header, key, form = "Splits with an infinite threshold", "infinite_threshold_rate", ".0%"
    rows = [
        (row["class"], f"{row['rows']:,}", percent(row["coverage"]), format(row[key], form))
        for row in summary["by_class"]
    ]
    return table(["Class", "Measured rows", "Coverage", header], rows)


def percent(share: float | None) -> str | None:
    return None if share is None else f"{share:.1%}"


def _figure_tables(summary: Mapping[str, Any]) -> list[Block]:
    [_, *alphas], *rows = words.figure_rows(summary)
    meanings = words.meanings(summary).values()
    rows = [[name, text, *cells] for (name, *cells), text in zip(rows, meanings, strict=True)]
    header = [f"Mean ± {summary['std_is']}", "Meaning", *alphas]
    blocks: list[Block] = [table(header, rows, text_columns=2)]
    if len(summary["runs"]) > 1:
        names = list(METRICS)[:3]
        rows = [
            [f"Seed {run['seed']}" if summary["method"] else Path(run["path"]).name]
            + [format_metric(name, run[name]) for name in names]
            for run in summary["runs"]
        ]
        rows += [
            [f"Deviation between {cause}"]
            + [f"± {format_metric(n, summary[n][f'std_between_{cause}'])}" for n in names]
            for cause in ("seeds", "splits")
        ]
        blocks.append(table([f"α = {summary['alpha']:g}", *(METRICS[n] for n in names)], rows))
    return blocks


def _provenance(results: Results) -> list[Block]:
    run, evaluation = results.runs[0], results.evaluations[0]
    temperatures = ", ".join(dict.fromkeys(f"{e.temperature:.3g}" for e in results.evaluations))
    origin = "not fitted"
    if evaluation.temperature_rows:
        origin = f"fitted on {evaluation.temperature_rows:,} rows apart from calibration and test"
    blocks: list[Block] = []
    if run.ranking is None:
        blocks.append(paragraph(f"Temperature: {temperatures}, {origin}."))
    if evaluation.shares is not None:
        blocks.append(
            paragraph(
                "PAS divides by each class's share: its mean probability on "
                f"{evaluation.share_rows:,} rows apart from calibration and test."
            )
        )
    if evaluation.groups is not None:
        rows = evaluation.class_rows.sum()
        blocks.append(paragraph(f"The {rows:,} evaluated rows form {evaluation.groups:,} groups."))
    if run.method is None:
        settings = [
            (k, v) for k, v in run.settings.flat().items() if k.startswith(("seed", "eval"))
        ]
        return [*blocks, folded("Settings", table(["Setting", "Value"], settings, text_columns=2))]
    roles = dict(run.settings.protocol.roles)
    if run.ranking is not None and run.ranking.procedure != "split":
        roles["validation"] = roles["validation"]._replace(use="training and calibration")
    parts = [(roles[p].title, roles[p].use, f"{rows:,}") for p, rows in run.part_rows.items()]
    return [
        table(["Part", "Its labels serve", "Rows"], parts, text_columns=2),
        *blocks,
        folded("Settings", code(dump_settings(run.settings))),
    ]
