"""The output folder of `train`, which belongs to one run."""

import json
import shlex
import zlib
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING

from cpjdot.settings import Settings
from cpjdot.settings.identity import resume_key, settings_for_resume
from pipelines.command.job_folder import OTHER_DATA, JobFolder, changed_settings
from pipelines.command.program import program
from pipelines.runs.top_up import earlier_results, is_top_up, keep_result

if TYPE_CHECKING:
    from cpjdot.data.samples import Task

CHECKPOINT, STARTED, SUMMARY = "checkpoint.safetensors", "started.json", "summary.json"
OUTPUTS = (
    *(SUMMARY, CHECKPOINT, "settings.yaml", "history.json", "run.json", "model"),
    *("predictions.parquet", "validation.parquet", "splits.parquet", "classes.csv"),
    *("report.html", "plots", "ranks.safetensors", "sets.csv"),
)
CONTENT = "the data's content"
TOP_UP = "A finished run takes more labels for the same inputs. Otherwise, choose another --out."


class RunFolder(JobFolder):
    """Its manifest holds the dotted settings, and the data's fingerprint under `CONTENT`."""

    def __init__(self, path: Path, settings: Settings, given: Collection[str]) -> None:
        """Refuse other settings, and keep those to go on with. `given` keys came from flags."""
        super().__init__(path, "run", STARTED, OUTPUTS)
        self.resumed &= self.has_outputs  # a run that left no work binds nobody
        if not self.resumed:
            self.settings, self.manifest = settings, resume_key(settings.flat())
            return
        self.settings = settings_for_resume(settings, self.manifest, given)
        changes = changed_settings(self.manifest, self.settings.flat(), [CONTENT])
        remedy = ""
        if self.finished and all(key.startswith("eval.") for key in changes):
            command = shlex.join([*program("pipelines.evaluate"), str(path)])
            remedy = f"Choose another --out, or give the eval settings to: {command}"
        self.refuse("settings", "; ".join(changes.values()), remedy)

    @property
    def finished(self) -> bool:
        return (self.path / SUMMARY).exists()

    @property
    def run_key(self) -> str:
        """What names the run in MLflow, at every launch."""
        return f"train-{zlib.crc32(json.dumps(self.manifest).encode()):08x}"

    def bind_data(self, fingerprint: str, task: "Task") -> None:
        """Refuse other data, unless it has more labels: then keep the result and start anew."""
        if self.manifest.setdefault(CONTENT, fingerprint) != fingerprint:
            # A top-up that was cut short has already moved its predecessor.
            last = self.path if self.finished else (self.path, *earlier_results(self.path))[-1]
            if not is_top_up(last, self.settings, task):
                self.refuse("data", OTHER_DATA, TOP_UP)
            if self.finished:
                keep_result(self.path, (STARTED, *OUTPUTS))
            (self.path / CHECKPOINT).unlink(missing_ok=True)
            self.manifest = resume_key(self.settings.flat()) | {CONTENT: fingerprint}
        self.save_manifest()
