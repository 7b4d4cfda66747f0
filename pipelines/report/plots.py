"""Plots in one style, as SVG. Labels stay text, so the browser draws any script and no TeX."""

import base64
import io
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib as mpl
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.ticker import LogFormatter, LogFormatterSciNotation

from cpjdot.files.storage import write_text

BLUE, ORANGE, GREEN, RED, GREY = "#1f6fb2", "#d98514", "#2e9470", "#c4432f", "#7b8794"
HALF_WIDTH, FULL_WIDTH = 5.0, 10.3
STYLE: Any = {
    "axes.axisbelow": True,
    "axes.edgecolor": "#aab4be",
    "axes.grid": True,
    "axes.prop_cycle": cycler(
        color=[
            BLUE,
            ORANGE,
            GREEN,
            RED,
            "#7a5bb5",
            "#8c6248",
            "#d170ad",
            GREY,
            "#9aa11f",
            "#22a7bd",
        ]
    ),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "axes.titleweight": "bold",
    "font.family": "sans-serif",
    "font.size": 9,
    "grid.color": "#e8edf1",
    "legend.frameon": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "cpjdot",
    "text.color": "#1c2733",
    "text.parse_math": False,
    "text.usetex": False,
    "xtick.major.size": 0,
    "ytick.major.size": 0,
}
NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


@dataclass(frozen=True)
class Plot:
    """A block of a page, which can also be saved as a file of its own."""

    title: str
    caption: str
    svg: str

    def __html__(self) -> Markup:
        return Markup(
            '<figure><img alt="{}" src="data:image/svg+xml;base64,{}">'
            "<figcaption>{}</figcaption></figure>"
        ).format(self.title, base64.b64encode(self.svg.encode()).decode(), self.caption)

    def save(self, path: Path) -> None:
        write_text(path, self.svg)


def plot(
    draw: Callable[[Axes], object],
    title: str,
    caption: str = "",
    *,
    width: float = HALF_WIDTH,
    height: float = 3.1,
) -> Plot:
    """Call `draw` on fresh axes. Sizes are in inches; two of `HALF_WIDTH` fill a row."""
    with mpl.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(figsize=(width, height), layout="constrained")
        axes = figure.subplots()
        axes.set_title(title)
        draw(axes)
        for axis in (axes.xaxis, axes.yaxis):
            # The default labels of a logarithmic axis are TeX, which is switched off.
            if isinstance(axis.get_major_formatter(), LogFormatterSciNotation):
                axis.set_major_formatter("{x:g}")
                axis.set_minor_formatter(_PlainMinorLabels())
        svg = io.StringIO()
        figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
    return Plot(title, caption, NOT_XML.sub("\ufffd", svg.getvalue()))


def shorten(label: str, length: int = 22) -> str:
    """One line that leaves room for the plot. Both ends stay, since either may tell names apart."""
    label = " ".join(label.split())
    head = length // 2
    return label if len(label) <= length else f"{label[:head]}…{label[head + 1 - length :]}"


class _PlainMinorLabels(LogFormatter):
    """Labels between the powers of ten, which matplotlib shows when an axis spans few of them."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:g}" if super().__call__(x, pos) else ""
