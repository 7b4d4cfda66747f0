"""The files that an evaluation ends with, and their way into MLflow."""

import tempfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from cpjdot.conformal.summary import METRICS
from cpjdot.files.storage import write_json, write_parquet, write_text
from pipelines.report.csv_file import write_csv
from pipelines.report.extras import Extras
from pipelines.report.page import without_private
from pipelines.results.headline import counts
from pipelines.results.summary import Results, levels
from pipelines.tracking import Run

ARTIFACTS = ("summary.json", "report.html", "splits.parquet", "classes.csv", "plots")


def write_results(
    folder: Path,
    results: Results,
    extras: Extras | None = None,
    *,
    title: str | None = None,
    report: bool = True,
) -> dict[str, Any]:
    """Write `ARTIFACTS` and return the summary, whose file comes last and marks a whole folder."""
    extras = extras or Extras()
    summary = {**results.summary, **extras.figures}
    if extras.remarks:
        summary["remarks"] = list(extras.remarks)
    if summary["measured_on"] == "splits":
        write_parquet(folder / "splits.parquet", split_table(results))
    write_class_table(folder, summary)
    if report:
        from pipelines.report.evaluation import write_report  # matplotlib is slow to import

        write_report(folder, replace(results, summary=summary), extras.sections, title)
    write_json(folder / "summary.json", summary)
    return summary


def write_class_table(folder: Path, summary: Mapping[str, Any]) -> None:
    rows = [{"alpha": at["alpha"], **row} for at in levels(summary) for row in at["by_class"]]
    write_csv(folder / "classes.csv", list(rows[0]), [row.values() for row in rows])


def split_table(results: Results) -> pa.Table:
    """One row for each run, α and split."""
    tables = []
    for run, evaluation in zip(results.runs, results.evaluations, strict=True):
        repeats, metrics = evaluation.settings.repeats, evaluation.metrics()
        for at, alpha in enumerate(evaluation.settings.alphas):
            columns = {
                "run": [str(run.path)] * repeats,
                "seed": [run.settings.seed] * repeats,
                "alpha": [alpha] * repeats,
                "split": np.arange(repeats),
                "calibration_rows": evaluation.calibration_rows.sum(1),
                "test_rows": evaluation.tally.by_size[at].sum((1, 2)),
                **{name: values[at] for name, values in metrics.items()},
            }
            if evaluation.settings.has_one_threshold:
                columns["threshold"] = evaluation.thresholds[at, :, 0]
            tables.append(pa.table(columns))
    return pa.concat_tables(tables)


def track_results(run: Run, folder: Path, summary: Mapping[str, Any], *, pictures: bool) -> None:
    """Log the summary's figures, and the files that `write_results` left in `folder`."""
    for at, level in enumerate(levels(summary)):
        prefix = f"alpha_{level['alpha']:g}/" if at else ""
        run.log_metrics(
            {
                prefix + (name if key == "mean" else f"{name}_{key}"): value
                for name in METRICS
                for key, value in level.get(name, {}).items()
            }
        )
        run.log_metrics({prefix + name: value for name, value in _class_metrics(level).items()})
    short = [row for row in summary["short_classes"] if row["clearly"]]
    run.set_tags({"short_classes": counts(short) or "none clearly", "notices": summary["notices"]})
    for name in ARTIFACTS:
        if name == "report.html":
            track_report(run, folder / name, pictures=pictures)
        elif (folder / name).exists():
            run.log_artifact(folder / name)


def track_report(run: Run, path: Path, *, pictures: bool) -> None:
    """Log a report, if there is one. Its images and samples' names stay here unless `pictures`."""
    if not path.exists():
        return
    html = path.read_text("utf-8")
    with tempfile.TemporaryDirectory() as scratch:
        write_text(copy := Path(scratch, path.name), html if pictures else without_private(html))
        run.log_artifact(copy)


def _class_metrics(level: Mapping[str, Any]) -> dict[str, float]:
    coverages = [row["coverage"] for row in level["by_class"] if row["coverage"] is not None]
    metrics = {name: level[name] for name in ("singleton_accuracy", "unprotected_set_size")}
    metrics["lowest_class_coverage"] = min(coverages, default=None)
    for row in level["protected"]:
        for name in ("coverage", "ruled_out", "missing_cases"):
            metrics[f"protected/{row['name']}/{name}"] = row[name]
    return {name: value for name, value in metrics.items() if value is not None}
