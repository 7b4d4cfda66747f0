"""A comparison in MLflow: one parent run, and a child for each job that has ended."""

from collections.abc import Iterable
from pathlib import Path

from pipelines.tracking import Tracker
from tune.comparison.jobs import JobRecord, PlannedJob
from tune.comparison.plan import Plan
from tune.comparison.results import Results

FURTHER_METRICS = ("set_size", "coverage", "conflict_rate")


class ComparisonTracking:
    def __init__(self, tracker: Tracker, plan: Plan) -> None:
        self.tracker = tracker
        scope = {"tasks": list(plan.tasks), "methods": plan.methods, "seeds": list(plan.seeds)}
        tags = {"job": "compare", "folder": tracker.folder, "trials": plan.trials, **scope}
        self.parent = tracker.run("comparison", name=f"compare {plan.name}", tags=tags)

    def log_job(self, job: PlannedJob, record: JobRecord) -> None:
        """Logging a job again adds nothing, so each launch makes up for any that was cut off."""
        entry = job.entry
        tags = {"task": entry.task, "method": entry.method}
        run = self.tracker.run(
            repr((entry.task, entry.method, job.name)),
            name=str(job),
            parent=self.parent,
            params={**entry.settings.flat(), **record.point, "seed": job.seed},
            tags={"job": "trial" if job.is_trial else "run", **tags},
        )
        if record.failure:
            run.set_tags({"failure": record.failure})
        for report in record.history:
            curves = {name: value for name, value in report.items() if name != "step"}
            run.log_metrics(curves, step=int(report["step"]))
        if record.measures:
            headline, *others = record.measures
            metrics = {k: v for k, v in headline.items() if k not in ("score", "alpha")}
            for other in others:
                prefix = f"{other['score']}/alpha_{other['alpha']:g}"
                metrics |= {f"{prefix}/{name}": other.get(name) for name in FURTHER_METRICS}
            run.log_metrics(metrics)
        run.finish("FAILED" if record.failure else "FINISHED")

    def log_results(self, results: Results, files: Iterable[Path]) -> None:
        for method in results.methods:
            averages = results.averages(method).items()
            self.parent.log_metrics({f"{method}/{name}": mean.value for name, mean in averages})
        for file in files:
            self.parent.log_artifact(file)
        self.parent.finish("FAILED" if len(results.failed) == len(results.runs) else "FINISHED")
