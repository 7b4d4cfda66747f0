"""The report and the files of a run that uses every label."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from cpjdot.conformal.evaluation import CURVE_ALPHAS
from cpjdot.files.storage import write_json
from cpjdot.settings.loading import dump_settings
from pipelines.report import evaluation_plots as plots
from pipelines.report import page
from pipelines.report.evaluation import answer_blocks, figure_table, percent
from pipelines.report.outputs import write_class_table
from pipelines.results.ranked import RankedRun
from pipelines.results.ranked_summary import (
    USES,
    describe_measurement,
    describe_uses,
    level_figures,
)

PRIVACY = (
    "The model folder holds reduced features of the calibration rows, with their labels, and of up "
    "to 4,096 other target samples and 600 source samples. Guard it as you guard that data."
)


def write_ranked(
    folder: Path, run: RankedRun, summary: Mapping[str, Any], more: Sequence[page.Section] = ()
) -> None:
    """Write the report, with `more` sections after the answer, and summary.json last."""
    write_class_table(folder, summary)
    uses = [[words.capitalize(), f"{run.uses[key]:,}"] for key, words in USES.items()]
    promise = [page.paragraph(summary["guarantee"]), page.table(["Labels that", "Rows"], uses)]
    provenance = [
        page.paragraph(PRIVACY),
        page.folded("Settings", page.code(dump_settings(run.settings))),
    ]
    sections = [
        page.Section("", answer_blocks(summary)),
        page.Section("What is guaranteed", promise),
        *more,
    ]
    if len(run.labels):
        sections.append(page.Section("Classes and set sizes", _figures(folder, run, summary)))
    page.write_page(
        folder / "report.html",
        f"Prediction sets of method {summary['method']}",
        f"{describe_uses(run.uses)} {describe_measurement(summary) * bool(len(run.labels))}",
        [*sections, page.Section("Data and settings", provenance)],
    )
    write_json(folder / "summary.json", summary)


def _figures(folder: Path, run: RankedRun, summary: Mapping[str, Any]) -> list[page.Block]:
    alphas = sorted({*CURVE_ALPHAS, *run.settings.eval.alphas})
    sizes = [level_figures(run, alpha)["set_size"] for alpha in alphas]
    means, errors = ([size[key] for size in sizes] for key in ("mean", "std"))
    figures = {
        "size_against_alpha": plots.size_curve(summary, alphas, means, errors, "standard error"),
        "set_sizes": plots.size_distribution(summary),
        "coverage_by_class": plots.coverage_by_class(summary),
    }
    for name, figure in figures.items():
        figure.save(folder / "plots" / f"{name}.svg")
    curve, distribution, by_class = figures.values()
    rows = [
        [row["class"], f"{row['calibration_rows']:,}", f"{row['rows']:,}", percent(row["coverage"])]
        for row in summary["by_class"]
    ]
    every_class = page.table(["Class", "Calibration rows", "Measured rows", "Coverage"], rows)
    return [
        page.side_by_side(curve, distribution),
        by_class,
        page.folded("Every class", every_class),
        figure_table(summary, "standard error"),
    ]
