"""A sweep's output folder: one driver at a time, and always the same settings, space and data."""

import uuid
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from cpjdot.compat.settings import upgrade_stored
from cpjdot.errors import InputError
from cpjdot.files.storage import damaged, read_json, write_json
from cpjdot.settings import Settings
from cpjdot.settings.identity import FREE_SETTINGS, WEIGHTS, resume_key, settings_for_resume
from pipelines.command.folder_lock import locked
from tune.manifest import OTHER_DATA, changes, refuse
from tune.space import Space

MANIFEST = "sweep.json"
STUDY = "study.jsonl"
CHECKPOINTS = "checkpoints"
OUTPUTS = (
    *(STUDY, "summary.json", "best.yaml", "trials.parquet", "report.html", "splits.parquet"),
    *("classes.csv", "model", "plots", "retrained", "failures", "tracking"),
)


class SweepFolder:
    def __init__(self, path: Path, settings: Settings, space: Space) -> None:
        """Refuse at once a folder that holds anything but this same sweep."""
        self.path = path
        self.resumed = (path / MANIFEST).exists()
        self._manifest: dict[str, Any] = {
            "id": uuid.uuid4().hex[:12],
            "settings": resume_key(settings.flat()),
            "space": space.describe(),
            "data": None,
        }
        if self.resumed:
            stored = read_json(path / MANIFEST)
            if not self._manifest.keys() <= stored.keys():
                raise damaged(path / MANIFEST, "entries are missing")
            began = upgrade_stored(stored["settings"])
            self._refuse("settings", changes(began, self._manifest["settings"]))
            old, new = _space_entries(stored["space"]), _space_entries(space.describe())
            self._refuse("search space", changes(dict.fromkeys(new, "absent") | old, new))
            self._manifest = stored
        elif taken := [name for name in OUTPUTS if (path / name).exists()]:
            raise InputError(f"{path} holds {taken[0]} of another job. Choose another --out.")
        elif any((path / CHECKPOINTS).glob("[!.]*")):
            raise InputError(f"{path} holds checkpoints of another job. Choose another --out.")
        else:
            self._manifest["needs_clear_gain"] = True

    @property
    def needs_clear_gain(self) -> bool:
        """Whether trial 0 stays if the gain is noise. The first release's sweeps take the best."""
        return self._manifest.get("needs_clear_gain", False)

    @property
    def pick(self) -> int | None:
        """The trial that `--pick` last deployed."""
        return self._manifest.get("pick")

    def keep_pick(self, trial: int) -> None:
        self._manifest["pick"] = trial
        write_json(self.path / MANIFEST, self._manifest)

    def check_split(self, fingerprint: str) -> None:
        """The part of `check_data` that need not wait for features."""
        if self._manifest.setdefault("split", fingerprint) != fingerprint:
            self._refuse("data", OTHER_DATA)

    def check_data(self, fingerprint: str) -> None:
        if self.resumed and fingerprint != self._manifest["data"]:
            self._refuse("data", OTHER_DATA)
        self._manifest["data"] = fingerprint

    def begin(self) -> None:
        """Bind the folder to this sweep. Until then, a mistake leaves nothing behind."""
        write_json(self.path / MANIFEST, self._manifest)

    def checkpoints(self, storage: Path | None) -> Path:
        """Several sweeps may use one `storage` folder."""
        return storage / f"sweep-{self._manifest['id']}" if storage else self.path / CHECKPOINTS

    def _refuse(self, subject: str, changed: str) -> None:
        refuse("sweep", self.path, subject, changed)


def as_begun(path: Path, settings: Settings, given: Collection[str]) -> Settings:
    """The settings with which any sweep in the folder goes on, though defaults have moved."""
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
