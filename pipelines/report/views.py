"""Say what each view of an `auto` model was worth, and what a search gained."""

from collections.abc import Mapping
from typing import Any

from pipelines.report import page
from pipelines.report.extras import Extras

EXPLANATION = (
    "A view is one way to describe a sample. The model averages its views, and gives more weight "
    "to those that predict the labels better. The sizes here are estimates from the calibration "
    "rows, each left out in turn, for sets that protect no class. They are means over resamples of "
    "those rows, and so can differ a little from the set size above."
)


def view_extras(worth: Mapping[str, Any]) -> Extras:
    """Turn the result of `view_worth` into figures, remarks and a section of the report."""
    rows = [
        [row["name"], f"{row['weight']:.0%}", f"{row['set_size']:.2f}"] for row in worth["views"]
    ]
    rows.append(["all, averaged", "100%", f"{worth['set_size']:.2f}"])
    table = page.table(["View", "Weight", "Set size"], rows)
    section = page.Section("What each view was worth", [page.paragraph(EXPLANATION), table])
    figures, remarks = {"views": worth["views"]}, []
    if gain := worth.get("gain"):
        figures["gain"], remarks = gain, [_describe_gain(gain)]
    return Extras(figures, remarks, [section])


def _describe_gain(gain: Mapping[str, float]) -> str:
    change, error = gain["ratio"] - 1, gain["standard_error"]
    verdict = "." if abs(change) > 2 * error else ", which these labels cannot tell from no change."
    return (
        f"Against `cpjdot train`, the search changes the estimated set size by {change:+.1%} ± "
        f"{error:.1%}, from {gain['untuned_set_size']:.2f} to {gain['set_size']:.2f}{verdict} "
        "Both are means over resamples of the labels, with no class protected."
    )
