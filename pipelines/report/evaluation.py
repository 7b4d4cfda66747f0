"""The report of a run or an evaluation. A sweep's report adds its own sections to these."""

from collections.abc import Mapping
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
from pipelines.results.summary import (
    Results,
    describe_protocol,
    describe_range,
    levels,
    mean_and_std,
)

PARTS = {
    "source": ("Source", "training"),
    "labeled": ("Target shots", "training"),
    "unlabeled": ("Target pool", "nothing: only its inputs are seen"),
    "validation": ("Target validation", "temperature scaling, and any search"),
    "heldout": ("Target held-out", "calibration and test only"),
}


def write_report(folder: Path, results: Results) -> None:
    """Write report.html, and each of its plots under plots/."""
    method = results.summary["method"]
    tables = listing(run.path.name for run in results.runs)
    write_page(
        folder / "report.html",
        f"Prediction sets of {f'method {method}' if method else tables}",
        f"Score: {describe_protocol(results.summary)}.",
        evaluation_sections(results, folder / "plots"),
    )


def evaluation_sections(results: Results, plot_folder: Path | None = None) -> list[Section]:
    """The answer comes first, in a section without a title. Plots are saved in `plot_folder`."""
    summary = results.summary
    curves = plots.training_curves(results)
    figures: dict[str, Plot] = {
        "size_against_alpha": plots.size_against_alpha(results),
        "coverage_histogram": plots.coverage_histogram(results),
        "coverage_by_class": plots.coverage_by_class(summary),
        "set_sizes": plots.size_distribution(summary),
        "coverage_by_size": plots.coverage_by_size(summary),
    }
    if plot_folder is not None:
        for name, figure in (figures | curves).items():
            figure.save(plot_folder / f"{name}.svg")

    answer = answer_blocks(summary)
    answer.append(side_by_side(figures["size_against_alpha"], figures["coverage_histogram"]))
    promise = [summary["guarantee"], describe_range(summary, summary["calibration"])]
    breakdown: list[Block] = [
        figures["coverage_by_class"],
        folded("Every class", _class_table(summary)),
        side_by_side(figures["set_sizes"], figures["coverage_by_size"]),
    ]
    if groups := summary["by_class_group"]:
        rows = [(row["class_group"], percent(row["coverage"])) for row in groups]
        breakdown.insert(1, table(["Class group", "Coverage"], rows))
    sections = [
        Section("", answer),
        *_pictures(results),
        Section("What is guaranteed", [paragraph(text) for text in promise]),
        Section("Classes and set sizes", breakdown),
        Section("All figures", _figure_tables(summary)),
    ]
    if curves:
        sections.append(Section("Training", [side_by_side(*curves.values())]))
    return [*sections, Section("Data and settings", _provenance(results))]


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


def answer_blocks(summary: Mapping[str, Any]) -> list[Block]:
    blocks = [_headline(summary), notices(summary["notices"])]
    if found := summary["data_notices"]:
        title = f"The data check left {counted(len(found), 'notice')}"
        blocks.append(folded(title, notices(found)))
    return blocks


def _headline(summary: Mapping[str, Any]) -> Block:
    floor = "at least " if summary.get("confidence") else ""
    remarks = {
        "set_size": f", of {len(summary['by_class'])}",
        "coverage": f", target {floor}{100 * (1 - summary['alpha']):g}%",
        **dict.fromkeys(("accuracy", "empty_rate", "singleton_rate", "conflict_rate"), ""),
    }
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
    rows = [
        (
            row["class"],
            f"{row['rows']:,}",
            percent(row["coverage"]),
            f"{row['infinite_threshold_rate']:.0%}",
        )
        for row in summary["by_class"]
    ]
    return table(["Class", "Rows", "Coverage", "Splits with an infinite threshold"], rows)


def percent(share: float | None) -> str | None:
    return None if share is None else f"{share:.1%}"


def figure_table(summary: Mapping[str, Any], spread: str) -> Block:
    names = [name for name in METRICS if name in summary]
    return table(
        [f"Mean ± {spread}", *(f"α = {level['alpha']:g}" for level in levels(summary))],
        [[METRICS[n], *(mean_and_std(n, level) for level in levels(summary))] for n in names],
    )


def _figure_tables(summary: Mapping[str, Any]) -> list[Block]:
    blocks = [figure_table(summary, "standard deviation")]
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
    blocks: list[Block] = [paragraph(f"Temperature: {temperatures}, {origin}.")]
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
    parts = [(*PARTS[part], f"{rows:,}") for part, rows in run.part_rows.items()]
    return [
        table(["Part", "Its labels serve", "Rows"], parts, text_columns=2),
        *blocks,
        folded("Settings", code(dump_settings(run.settings))),
    ]
