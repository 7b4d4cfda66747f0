"""A sweep's output folder: one driver at a time, and always the same settings, space and data."""

import uuid
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from cpjdot.files.storage import damaged, read_json
from cpjdot.settings import Settings
from cpjdot.settings.identity import FREE_SETTINGS, WEIGHTS, resume_key, settings_for_resume
from pipelines.command.folder_lock import locked
from pipelines.command.job_folder import OTHER_DATA, JobFolder, changed_settings, changed_values
from tune.space import Space

MANIFEST = "sweep.json"
STUDY = "study.jsonl"
CHECKPOINTS = "checkpoints"
OUTPUTS = (
    *(STUDY, "summary.json", "best.yaml", "trials.parquet", "report.html", "splits.parquet"),
    *("classes.csv", "model", "plots", "retrained", "failures", "tracking", f"{CHECKPOINTS}/[!.]*"),
)


class SweepFolder(JobFolder):
    def __init__(self, path: Path, settings: Settings, space: Space) -> None:
        """Refuse at once a folder that holds anything but this same sweep."""
        super().__init__(path, "sweep", MANIFEST, OUTPUTS)
        own = {
            "id": uuid.uuid4().hex[:12],
            "settings": resume_key(settings.flat()),
            "space": space.describe(),
            "data": None,
        }
        if not self.resumed:
            self.manifest = own | {"needs_clear_gain": True}
            return
        if not own.keys() <= self.manifest.keys():
            raise damaged(path / MANIFEST, "entries are missing")
        changes = changed_settings(self.manifest["settings"], settings.flat())
        self.refuse("settings", "; ".join(changes.values()))
        old, new = _space_entries(self.manifest["space"]), _space_entries(space.describe())
        changes = changed_values(dict.fromkeys(new, "absent") | old, new)
        self.refuse("search space", "; ".join(changes.values()))

    @property
    def needs_clear_gain(self) -> bool:
        """Whether trial 0 stays if the gain is noise. The first release's sweeps take the best."""
        return self.manifest.get("needs_clear_gain", False)

    @property
    def pick(self) -> int | None:
        """The trial that `--pick` last deployed."""
        return self.manifest.get("pick")

    def keep_pick(self, trial: int) -> None:
        self.manifest["pick"] = trial
        self.save_manifest()

    def check_split(self, fingerprint: str) -> None:
        """The part of `check_data` that need not wait for features."""
        if self.manifest.setdefault("split", fingerprint) != fingerprint:
            self.refuse("data", OTHER_DATA)

    def check_data(self, fingerprint: str) -> None:
        if self.resumed and fingerprint != self.manifest["data"]:
            self.refuse("data", OTHER_DATA)
        self.manifest["data"] = fingerprint

    def checkpoints(self, storage: Path | None) -> Path:
        """Several sweeps may use one `storage` folder."""
        return storage / f"sweep-{self.manifest['id']}" if storage else self.path / CHECKPOINTS


def sweep_settings(path: Path, settings: Settings, given: Collection[str]) -> Settings:
    """Restore the old defaults of any sweep that an earlier release started in the folder."""
    stored = read_json(path / MANIFEST).get("settings") if (path / MANIFEST).exists() else None
    return settings_for_resume(settings, stored, given) if stored else settings


@contextmanager
def claim_folder(path: Path, settings: Settings, space: Space) -> Iterator[SweepFolder]:
    """Open the folder under its lock."""
    with locked(path):
        folder = SweepFolder(path, settings, space)
        try:
            yield folder
        finally:
            if not (path / MANIFEST).exists():
                with suppress(OSError):
                    (path / CHECKPOINTS).rmdir()


def moved_settings(settings: Settings) -> dict[str, Any]:
    """The settings that may have been otherwise in an earlier launch."""
    return {k: v for k, v in settings.flat().items() if k in {*FREE_SETTINGS, WEIGHTS}}


def _space_entries(description: Mapping[str, Any]) -> dict[str, Any]:
    return {"objectives": description["objectives"], **description["parameters"]}
