"""The plots of an evaluation and of the training behind it."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from cpjdot.conformal.coverage_law import CONFIDENCE, percent_range
from cpjdot.conformal.summary import level_figures, measured_law
from pipelines.report.plots import BLUE, FULL_WIDTH, GREY, HALF_WIDTH, ORANGE, Plot, plot, shorten
from pipelines.results.summary import Results

HISTOGRAM_BINS = 20
CLASSES_SHOWN = 70


def evaluation_plots(results: Results) -> dict[str, Plot]:
    """Draw the plots of the sets, by file name. There are none if no row was measured."""
    summary = results.summary
    if not summary["rows"]:
        return {}
    figures = {
        "size_against_alpha": size_against_alpha(results),
        "coverage_by_class": coverage_by_class(summary),
        "set_sizes": size_distribution(summary),
        "coverage_by_size": coverage_by_size(summary),
    }
    if summary["measured_on"] == "splits":
        figures["coverage_histogram"] = coverage_histogram(results)
    return figures


def size_against_alpha(results: Results) -> Plot:
    summary, evaluations = results.summary, results.evaluations
    alphas = sorted(set.intersection(*({*e.alphas} for e in evaluations)))
    sizes = [level_figures(evaluations, alpha)["set_size"] for alpha in alphas]
    means, deviations = (np.array([size[key] for size in sizes]) for key in ("mean", "std"))
    headline = summary["alpha"], summary["set_size"]["mean"]

    def draw(axes: Axes) -> None:
        axes.fill_between(alphas, means - deviations, means + deviations, alpha=0.18, linewidth=0)
        axes.plot(alphas, means, marker="o", markersize=4, color=BLUE)
        axes.plot(*headline, marker="o", markersize=8, color=ORANGE)
        axes.annotate(
            f"{headline[1]:.2f}", headline, (7, 7), textcoords="offset points", weight="bold"
        )
        axes.set(xlabel="α, the share of misses allowed", ylabel="Mean set size")
        axes.set(xlim=(0, None), ylim=(0, 1.12 * (means + deviations).max() or 1))

    return plot(draw, "Set size against α", f"The band is one {summary['std_is']} either way.")


def coverage_histogram(results: Results) -> Plot:
    summary = results.summary
    coverages = np.concatenate([e.metrics()["coverage"][0] for e in results.evaluations])
    law = measured_law(results.evaluations, summary["alpha"])
    low, high = law.central_range()
    # Coverage moves in steps of one row. Bins of whole steps keep the bars from aliasing.
    step = 1 / summary["test_rows"]
    shown = np.round(
        np.append(coverages, law.coverages[law.chances > law.chances.max() / 200]) / step
    )
    stride = int(np.ptp(shown) // HISTOGRAM_BINS + 1)
    edges = step * (np.arange(shown.min(), shown.max() + stride + 1, stride) - 0.5)

    def draw(axes: Axes) -> None:
        axes.axvspan(low - step / 2, high + step / 2, color=GREY, alpha=0.13, linewidth=0)
        shares = np.histogram(coverages, edges)[0] / len(coverages)
        expected = np.histogram(law.coverages, edges, weights=law.chances)[0]
        centres = (edges[1:] + edges[:-1]) / 2
        axes.bar(centres, shares, 0.9 * stride * step, color=BLUE, label="Measured")
        axes.plot(centres, expected, marker="o", markersize=3, color=ORANGE, label="Theory")
        axes.axvline(1 - summary["alpha"], color="black", linestyle="--", lw=1, label="Goal")
        axes.set(xlabel="Coverage of one split's test rows", ylabel="Share of splits")
        axes.set_ylim(0, 1.25 * max(shares.max(), expected.max()))
        axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        axes.xaxis.set_major_formatter(_percent)
        axes.yaxis.set_major_formatter(_percent)
        axes.legend(ncols=3, loc="upper center", frameon=True, framealpha=1, edgecolor="none")

    inside = np.mean((low <= coverages) & (coverages <= high))
    caption = (
        f"The Beta-binomial law puts at least {CONFIDENCE:.0%} of splits in the shaded range, "
        f"{percent_range(low, high)}. Here {inside:.0%} fell in it."
    )
    if results.evaluations[0].settings.never_empty:
        caption += " Filling empty sets raises coverage above that law."
    return plot(draw, "Coverage against theory", caption)


def coverage_by_class(summary: Mapping[str, Any]) -> Plot:
    present = [row for row in summary["by_class"] if row["coverage"] is not None]
    rows = sorted(present, key=lambda row: row["coverage"])[:CLASSES_SHOWN]
    target, places = 1 - summary["alpha"], np.arange(len(rows))
    coverages = np.array([row["coverage"] for row in rows])
    names = [shorten(row["class"]) for row in rows]
    crowded = len(rows) * max(map(len, names)) > 110

    def draw(axes: Axes) -> None:
        colours = [BLUE if coverage >= target else ORANGE for coverage in coverages]
        axes.vlines(places, target, coverages, colors=colours, linewidth=1.5)
        axes.scatter(places, coverages, s=28, c=colours, zorder=3, clip_on=False)
        axes.axhline(target, color="black", linestyle="--", linewidth=1)
        axes.set_xticks(places, names, rotation=90 if crowded else 0, size=8 if crowded else 9)
        axes.set(ylabel="Coverage", xlim=(-0.7, len(rows) - 0.3))
        axes.set_ylim(max(min(coverages.min(), target) - 0.03, 0), 1)
        axes.yaxis.set_major_formatter(_percent)
        axes.grid(axis="x", visible=False)

    caption = "By true class. The dashed line is the goal."
    if summary["calibration"] != "class":
        caption += " It is promised only for classes that are protected, with --protect CLASS."
    if len(rows) < len(present):
        caption += f" These are the lowest {len(rows)} of {len(present)} classes."
    height = 2.6 + crowded * 0.06 * max(map(len, names))
    return plot(draw, "Coverage by class", caption, width=FULL_WIDTH, height=height)


def size_distribution(summary: Mapping[str, Any]) -> Plot:
    sizes, shares = _by_set_size(summary, "share")

    def draw(axes: Axes) -> None:
        axes.bar(sizes, shares, color=[BLUE if size else ORANGE for size in sizes])
        axes.set_ylabel("Share of sets")
        _size_axes(axes, sizes)

    return plot(draw, "Set sizes", "Size 0 is an empty set.", height=2.7)


def coverage_by_size(summary: Mapping[str, Any]) -> Plot:
    sizes, coverages = _by_set_size(summary, "coverage")
    shares = np.array(_by_set_size(summary, "share")[1])

    def draw(axes: Axes) -> None:
        axes.scatter(sizes, coverages, s=8 + 160 * shares / shares.max(), clip_on=False, zorder=3)
        axes.axhline(1 - summary["alpha"], color="black", linestyle="--", linewidth=1)
        axes.set(ylabel="Coverage", ylim=(0, 1.05))
        _size_axes(axes, sizes)

    caption = "Larger dots stand for more sets. No size is promised the goal by itself."
    return plot(draw, "Coverage by set size", caption, height=2.7)


def training_curves(results: Results) -> dict[str, Plot]:
    """Plots by file name, each averaged over the runs."""
    names = list(dict.fromkeys(name for record in results.runs[0].history for name in record))
    rates = [f"validation/{name}" for name in ("accuracy", "coverage", "conflict_rate")]
    panels = {
        "losses": ("Loss terms", [name for name in names if name.startswith("loss/")]),
        "readings": ("Training readings", [name for name in names if name.startswith("train/")]),
        "validation_size": ("Validation set size", ["validation/set_size"]),
        "validation_rates": ("Validation rates", rates),
    }
    return {
        file: plot(partial(_draw_curves, results, series), title, width=HALF_WIDTH, height=2.7)
        for file, (title, wanted) in panels.items()
        if (series := [name for name in wanted if name in names])
    }


def _draw_curves(results: Results, names: list[str], axes: Axes) -> None:
    steps = [record["step"] for record in results.runs[0].history]
    curves = np.array(
        [[[r.get(name, np.nan) for r in run.history] for run in results.runs] for name in names]
    ).mean(1)
    for name, curve in zip(names, curves, strict=True):
        label = name.partition("/")[2].replace("_", " ")
        axes.plot(steps, curve, marker="o", markersize=3, label=label)
    if np.nanmax(curves) > 100 * np.nanmin(curves) > 0:
        axes.set_yscale("log")
    axes.set_xlabel("Step")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    if names != ["validation/set_size"]:
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), handlelength=1.2)


def _percent(share: float, _: float) -> str:
    return f"{100 * share:g}%" if round(share, 9) <= 1 else ""


def _by_set_size(summary: Mapping[str, Any], key: str) -> tuple[list[int], list[float]]:
    rows = summary["by_set_size"]
    return [row["size"] for row in rows], [row[key] for row in rows]


def _size_axes(axes: Axes, sizes: list[int]) -> None:
    axes.set(xlabel="Set size", xlim=(-0.7, max(sizes) + 0.7))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.yaxis.set_major_formatter(_percent)
