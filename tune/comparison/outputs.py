"""From the stored records to the files that a comparison ends with."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from itertools import product
from pathlib import Path

from cpjdot.conformal.by_class import short_classes
from cpjdot.files.storage import write_json, write_text
from cpjdot.names import listing
from pipelines.report.csv_file import write_csv
from pipelines.results.stored import read_runs
from tune.comparison.classes import class_figures
from tune.comparison.folder import ComparisonFolder
from tune.comparison.formats import latex, markdown
from tune.comparison.jobs import OBJECTIVE, JobRecord, PlannedJob, reported_jobs
from tune.comparison.plan import Plan
from tune.comparison.report import write_report
from tune.comparison.results import ACCURACY, TRAIN_SECONDS, Measure, Result, Results
from tune.comparison.tables import Table, build_tables, describe
from tune.comparison.work import measure

FILES = ("tables.md", "tables.tex", "tables.csv", "runs.csv", "report.html", "summary.json")


def gather_results(plan: Plan, folder: ComparisonFolder, caveats: Sequence[str]) -> Results:
    """The plan's reported runs, all of which must have ended."""
    jobs = [job for e in plan.entries for job in reported_jobs(plan, e, folder.record) or []]
    settings = plan.entries[0].settings
    return Results(
        [_result(job, _measured_record(job, plan.scores, folder)) for job in jobs],
        reference=plan.reference,
        scores=plan.scores,
        alphas=settings.eval.alphas,
        trials=plan.trials,
        unsearched=list(dict.fromkeys(entry.method for entry in plan.entries if not entry.space)),
        caveats=[*caveats, *_fixed_labels(plan)],
        labels={label: task.data.labels for label, task in plan.tasks.items()}
        if settings.protocol.uses_every_label
        else None,
    )


def write_outputs(folder: Path, name: str, results: Results) -> list[Table]:
    """Write `FILES`, and return the tables."""
    tables, introduction = build_tables(results), describe(results)
    write_text(folder / "tables.md", markdown(introduction, tables))
    write_text(folder / "tables.tex", latex(introduction, tables))
    write_csv(
        folder / "tables.csv",
        ["table", "method", "column", "value", "seeds", "std", "low", "high"],
        (
            [table.title, row[0].text, header, *asdict(cell.estimate).values()]
            for table in tables
            for row in table.rows
            for header, cell in zip(table.headers, row, strict=True)
            if cell.estimate
        ),
    )
    measures = list(dict.fromkeys(measure for run in results.runs for measure in run.values))
    write_csv(
        folder / "runs.csv",
        ["task", "method", "seed", *map(_column, measures), "failure"],
        (
            [run.task, run.method, run.seed, *map(run.values.get, measures), run.failure]
            for run in results.runs
        ),
    )
    write_report(folder / "report.html", name, results, tables)
    summary = {
        "alpha": results.alphas[0],
        "score": results.scores[0],
        "tasks": results.tasks,
        "seeds": results.seeds,
        "trials": results.trials,
        "notices": list(results.caveats),
        "short_classes": [
            {"task": task, "method": method, **row}
            for (task, method), rows in results.by_class("classes", "class").items()
            for row in short_classes(rows)
        ],
        "protected": [
            {"task": task, "method": method, **row}
            for (task, method), rows in results.by_class("protected", "name").items()
            for row in rows
        ],
        "failed_runs": len(results.failed),
        "methods": {
            method: {
                metric: {"mean": mean.value, "std": mean.std, "seeds": mean.seeds}
                for metric, mean in results.averages(method).items()
            }
            for method in results.methods
        },
    }
    write_json(folder / "summary.json", summary)
    return tables


def _fixed_labels(plan: Plan) -> list[str]:
    """Warn of tasks whose seeds do not draw the labels afresh."""
    fixed = [
        label
        for label, task in plan.tasks.items()
        if task.data.split_seed is not None
        or (task.protocol.uses_every_label and task.data.labels is None)
    ]
    warning = (
        f"All seeds share one set of labels on {listing(fixed)}, so deviations and intervals there "
        "leave out how much other labels would change the result."
    )
    return [warning] if fixed and len(plan.seeds) > 1 else []


def _measured_record(job: PlannedJob, scores: Sequence[str], folder: ComparisonFolder) -> JobRecord:
    """The job's record, measured afresh from its predictions if it lacks a score or a level."""
    record, wanted = folder.record(job), job.entry.settings.eval
    assert record is not None
    measured = {(m["score"], m["alpha"]) for m in record.measures}
    if not record.failure and not measured.issuperset(product(scores, wanted.alphas)):
        place, levels = folder.job_folder(job), {"eval.extra_alphas": wanted.extra_alphas}
        record = replace(record, measures=measure(read_runs([place], levels)[0], scores))
        folder.save_record(job, record)
    if not record.failure and record.by_class is None:
        [run] = read_runs([folder.job_folder(job)], {})
        record = replace(record, by_class=class_figures(run.evaluate()))
    return record


def _result(job: PlannedJob, record: JobRecord) -> Result:
    values = {}
    if not record.failure:
        last = record.history[-1]
        values = {ACCURACY: record.measures[0]["accuracy"], TRAIN_SECONDS: last["train_seconds"]}
        if OBJECTIVE in last:
            values[Measure("validation_set_size")] = last[OBJECTIVE]
    for measured in record.measures:
        for metric, value in measured.items():
            if metric not in ("score", "alpha", "accuracy"):
                values[Measure(metric, measured["score"], measured["alpha"])] = value
    task, method, by_class = job.entry.task, job.entry.method, record.by_class or {}
    return Result(task, method, job.seed, values, job.point, record.failure, by_class, job.views)


def _column(measure: Measure) -> str:
    return "_".join(str(part) for part in measure if part is not None)
