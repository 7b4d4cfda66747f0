"""A comparison's output folder: the record of each job, and what later launches must keep to."""

import re
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from cpjdot.errors import InputError
from cpjdot.files.storage import read_json, write_json
from cpjdot.settings.identity import resume_key
from pipelines.command.folder_lock import locked
from pipelines.command.job_folder import OTHER_DATA, JobFolder, changed_settings, changed_values
from tune.comparison.jobs import JobRecord, PlannedJob
from tune.comparison.plan import Plan

MANIFEST = "comparison.json"
RECORD = "record.json"
# A later launch may add seeds, and further levels are measured from the stored predictions.
EXTENSIBLE = ("seed", "eval.extra_alphas")


class ComparisonFolder(JobFolder):
    """Opening one writes nothing, and refuses a folder whose jobs ran under other settings."""

    def __init__(self, path: Path, plan: Plan) -> None:
        super().__init__(path, "comparison", MANIFEST, ["[!.]*"])
        self._records: dict[Path, JobRecord | None] = {}
        if self.resumed and not any(f"settings of {task}" in self.manifest for task in plan.tasks):
            self.refuse("data", f"it has no task {' or '.join(plan.tasks)}")
        for task, settings in plan.tasks.items():
            common = {k: v for k, v in settings.flat().items() if not k.startswith("method.")}
            self._bind(f"settings of {task}", common)
        for entry in plan.entries:
            subject = f"{entry.method} on {entry.task}"
            self._bind(f"settings of {subject}", entry.settings.flat())
            if entry.space is not None:
                parameters = entry.space.describe()["parameters"]
                self._bind(f"search space of {subject}", {"its list": [*parameters], **parameters})

    def bind_data(self, task: str, fingerprints: Mapping[int, str]) -> None:
        """Check a task's data, split by each of some seeds, against what earlier jobs saw."""
        stored = self.manifest.setdefault(f"data of {task}", {})
        if any(stored.setdefault(str(seed), new) != new for seed, new in fingerprints.items()):
            self.refuse(f"data of {task}", OTHER_DATA)

    def job_folder(self, job: PlannedJob) -> Path:
        return self.path.joinpath("jobs", _slug(job.entry.task), _slug(job.entry.method), job.name)

    def record(self, job: PlannedJob) -> JobRecord | None:
        path = self.job_folder(job) / RECORD
        if path not in self._records:
            try:
                self._records[path] = JobRecord(**read_json(path)) if path.exists() else None
            except (InputError, TypeError):
                raise InputError(f"{path} is damaged. Delete it to repeat that job.") from None
        return self._records[path]

    def save_record(self, job: PlannedJob, record: JobRecord) -> None:
        """Call this last: a job that has a record is over."""
        path = self.job_folder(job) / RECORD
        write_json(path, asdict(record))
        self._records[path] = record

    def _bind(self, subject: str, values: Mapping[str, Any]) -> None:
        values = {key: value for key, value in resume_key(values).items() if key not in EXTENSIBLE}
        self.manifest[subject] = stored = resume_key(self.manifest.get(subject, values))
        compare = changed_settings if subject.startswith("settings") else changed_values
        self.refuse(subject, "; ".join(compare(stored, values).values()))


def read_manifest(path: Path) -> dict[str, dict[str, Any]]:
    return read_json(path / MANIFEST) if (path / MANIFEST).exists() else {}


@contextmanager
def claim_folder(path: Path, plan: Plan) -> Iterator[ComparisonFolder]:
    """Open the folder under its lock."""
    with locked(path):
        yield ComparisonFolder(path, plan)


def _slug(label: str) -> str:
    """A folder name that no other label has, even where letter case is ignored."""
    slug = re.sub(r"[^a-z0-9]+", "-", label.lower())[:60].strip("-")
    return slug if slug == label else f"{slug}_{zlib.crc32(ascii(label).encode()):08x}"
