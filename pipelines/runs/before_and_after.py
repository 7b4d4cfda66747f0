"""A result beside those that its folder held before labels were added."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cpjdot.conformal.coverage_law import percent_range
from cpjdot.files.storage import read_json
from pipelines.report import page
from pipelines.report.extras import Extras
from pipelines.results.words import mean_and_std
from pipelines.runs.top_up import SUMMARY, count_labels, earlier_results

NOISE = (
    "More labels narrow the range of coverage. Set size also moves by chance, and grows if "
    "the earlier labels happened to cover too little."
)


def before_and_after(folder: Path, summary: Mapping[str, Any]) -> Extras:
    """Compare the summary with the folder's earlier results, if it has any."""
    paths = earlier_results(folder)
    if not paths:
        return Extras()
    summaries = [*(read_json(path / SUMMARY) for path in paths), summary]
    names = [path.relative_to(folder).as_posix() for path in paths]
    columns = list(map(_figures, summaries))
    before, after = columns[-2:]
    changes = (f"{key} {before[key]} → {after[key]}" for key in after if key in before)
    rows = [[key[0].upper() + key[1:], *(own.get(key) for own in columns)] for key in after]
    earlier = [
        {"path": name, "labels": count_labels(own), "set_size": own.get("set_size")}
        for name, own in zip(names, summaries, strict=False)
    ]
    blocks = [page.table(["", *names, "Now"], rows), page.paragraph(NOISE)]
    return Extras(
        {"earlier": earlier},
        [f"Before and after the added labels: {'; '.join(changes)}. {NOISE}"],
        [page.Section("Before and after more labels", blocks)],
    )


def _figures(summary: Mapping[str, Any]) -> dict[str, str]:
    """Put into words those of the compared figures that a summary of any release has."""
    figures = {"labels": f"{count_labels(summary):,}"}
    if "set_size" in summary:
        figures["set size"] = mean_and_std("set_size", summary)
    if law := summary.get("coverage_range"):
        several = summary["calibration"] != "marginal" or summary.get("protected")
        name = "long-run coverage" + f" of {law['stratum']}" * bool(several)
        figures[name] = percent_range(*law["future_with_all_rows"])
    for row in summary.get("protected", ()):
        figures[f"cases of {row['name']}"] = f"{row['cases']:,}"
        if row["ruled_out"] is not None:
            figures[f"sets without {row['name']}"] = f"{row['ruled_out']:.0%}"
    return figures
