"""The HTML report of a comparison: the answer, then plots, then every table."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from pipelines.report import page
from pipelines.report.plots import BLUE, GREY, ORANGE, Plot, plot, shorten
from tune.comparison.results import ACCURACY, Measure, Results
from tune.comparison.statistics import CONFIDENCE, paired_ratio
from tune.comparison.tables import Table, describe
from tune.trials import unbeaten

MARKERS = "osD^vP*X<>ph"


def write_report(path: Path, name: str, results: Results, tables: Sequence[Table]) -> None:
    overview, *others = tables
    lost = f"{len(results.failed)} of {len(results.runs)} runs failed. The last table says why."
    top = [page.notices([lost] if results.failed else []), _answer(results), *_blocks(overview)]
    sections = [page.Section("", top), page.Section("Plots", [page.side_by_side(*_plots(results))])]
    sections += [page.Section(table.title, _blocks(table)) for table in others]
    subtitle = f"{describe(results)} A star marks the best mean of a column."
    page.write_page(path, f"Comparison: {name}", subtitle, sections)


def _answer(results: Results) -> Markup:
    averages = {method: results.averages(method) for method in results.methods}
    whole = {m: a for m, a in averages.items() if a and a["set_size"].seeds == len(results.seeds)}
    if not whole:
        return Markup()
    best = min(whole, key=lambda method: whole[method]["set_size"].value)
    size, coverage, accuracy = (whole[best][m].value for m in ("set_size", "coverage", "accuracy"))
    alpha = results.alphas[0]
    return page.cards(
        [
            ("Smallest sets", best, f"of {len(results.methods)} methods, on average"),
            ("Its set size", f"{size:.2f}", f"{results.scores[0].upper()} at α = {alpha:g}"),
            ("Its coverage", f"{coverage:.1%}", f"the target is {1 - alpha:.1%}"),
            ("Its accuracy", f"{accuracy:.1%}", "of the top class"),
        ]
    )


def _blocks(table: Table) -> list[Markup]:
    rows = [[f"★ {cell.text}" if cell.best else cell.text for cell in row] for row in table.rows]
    shown = page.table(table.headers, rows, text_columns=table.text_columns)
    return [shown, page.paragraph(table.note)] if table.note else [shown]


def _plots(results: Results) -> list[Plot]:
    by_method = partial(plot, height=1.5 + 0.26 * len(results.methods))
    level = f"{results.scores[0].upper()} at α = {results.alphas[0]:g}"
    plots = [
        by_method(
            partial(_draw_ratios, results),
            f"Set size relative to {shorten(results.reference)}",
            f"Geometric mean over tasks at α = {results.alphas[0]:g}, with paired "
            f"{CONFIDENCE:.0%} intervals over seeds. Further left is better.",
        ),
        by_method(
            partial(_draw_by_task, results, results.headline("set_size")),
            "Set size by task",
            f"{level}, as the mean over seeds.",
        ),
        by_method(
            partial(_draw_by_task, results, results.headline("coverage")),
            "Coverage by task",
            f"{level}. Every method should lie near the dashed target, or above it.",
        ),
        by_method(partial(_draw_by_task, results, ACCURACY), "Accuracy by task"),
    ]
    for task in results.tasks_with(results.headline("conflict_rate")):
        title = f"Conflicts on {shorten(task, 34)}"
        caption = f"{level}. The line joins the methods that no other beats in both."
        plots.append(by_method(partial(_draw_conflicts, results, task), title, caption))
    return plots


def _draw_ratios(results: Results, axes: Axes) -> None:
    for score, colour, shift in zip(results.scores, (BLUE, ORANGE), (-0.15, 0.15), strict=False):
        size = Measure("set_size", score, results.alphas[0])
        reference = results.values(results.reference, size)
        axes.plot([], [], "o", color=colour, label=score.upper())
        for row, method in enumerate(results.methods):
            if ratio := paired_ratio(results.values(method, size), reference):
                axes.plot(ratio.value, row + shift, "o", color=colour, markersize=4)
                if ratio.low is not None and ratio.high is not None:
                    axes.hlines(row + shift, ratio.low, ratio.high, color=colour)
    axes.axvline(1, color=GREY, linestyle="--", linewidth=1)
    _label_methods(results, axes)


def _draw_by_task(results: Results, measure: Measure, axes: Axes) -> None:
    for at, task in enumerate(results.tasks):
        means = [_mean(results, method, measure, task) for method in results.methods]
        marker = MARKERS[at % len(MARKERS)]
        axes.plot(means, range(len(means)), marker, markersize=4.5, label=shorten(task, 18))
    if measure.metric == "set_size":
        axes.set_xscale("log")
    else:
        axes.xaxis.set_major_formatter(PercentFormatter(1))
    if measure.metric == "coverage":
        target = 1 - results.alphas[0]
        axes.axvline(target, color=GREY, linestyle="--", linewidth=1)
        # A narrower axis would make sampling noise look like a difference between methods.
        low, high = axes.get_xlim()
        axes.set_xlim(min(low, target - 0.02), max(high, target + 0.02))
    _label_methods(results, axes)


def _draw_conflicts(results: Results, task: str, axes: Axes) -> None:
    measures = results.headline("set_size"), results.headline("conflict_rate")
    points = np.array([[_mean(results, m, by, task) for by in measures] for m in results.methods])
    measured = points[~np.isnan(points).any(1)]
    axes.plot(*measured[unbeaten(measured.tolist())].T, color=GREY, linewidth=1)
    for at, method in enumerate(results.methods):
        axes.plot(*points[at], MARKERS[at % len(MARKERS)], label=shorten(method))
    axes.set(xlabel="Set size", ylabel="Conflicting sets")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.figure.legend(loc="outside right center", fontsize=8, handletextpad=0.1)


def _label_methods(results: Results, axes: Axes) -> None:
    axes.set_yticks(range(len(results.methods)), [shorten(name) for name in results.methods])
    axes.set_ylim(len(results.methods) - 0.5, -0.5)
    axes.figure.legend(loc="outside lower center", ncols=3, fontsize=8, handletextpad=0.1)


def _mean(results: Results, method: str, measure: Measure, task: str) -> float:
    mean = results.mean(method, measure, [task])
    return mean.value if mean else np.nan
