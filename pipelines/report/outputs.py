"""The files that an evaluation ends with, and their way into MLflow."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from cpjdot.conformal.summary import METRICS
from cpjdot.files.storage import write_json, write_parquet
from pipelines.report.csv_file import write_csv
from pipelines.report.extras import Extras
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
            if evaluation.settings.calibration == "marginal":
                columns["threshold"] = evaluation.thresholds[at, :, 0]
            tables.append(pa.table(columns))
    return pa.concat_tables(tables)


def track_results(run: Run, folder: Path, summary: Mapping[str, Any]) -> None:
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
    for name in ARTIFACTS:
        if (folder / name).exists():
            run.log_artifact(folder / name)
