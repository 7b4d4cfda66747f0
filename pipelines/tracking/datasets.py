"""A task's data as MLflow lists it beside a run: where it came from, and how much there is."""

from pathlib import PurePath

from cpjdot.data.samples import Task
from cpjdot.settings.data import DataSettings
from pipelines.tracking.run import Run


def log_datasets(run: Run, data: DataSettings, task: Task, fingerprint: str) -> None:
    """No sample is logged. The digest is the task's `fingerprint`, so it covers the split too."""
    target = {part: task.part(part) for part in ("labeled", "unlabeled", "validation", "heldout")}
    rows = len({name for samples in target.values() for name in samples.ids})
    profiles = {
        "source": {"num_rows": len(task.source)},
        "target": {"num_rows": rows, **{part: len(samples) for part, samples in target.items()}},
    }
    for role, given in (("source", data.source), ("target", data.target)):
        paths = given if isinstance(given, list) else [given or "built-in digits"]
        name = " + ".join(PurePath(path).name for path in paths)
        run.log_dataset(f"{role}: {name}", fingerprint, ", ".join(paths), role, profiles[role])
