"""A sweep's output folder: one driver at a time, and always the same settings, space and data."""

import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from cpjdot.errors import InputError
from cpjdot.files.storage import damaged, read_json, write_json
from cpjdot.settings import Settings
from cpjdot.settings.identity import FREE_SETTINGS, WEIGHTS, lasting
from pipelines.command.folder_lock import locked
from tune.space import Space

MANIFEST = "sweep.json"
STUDY = "study.jsonl"
CHECKPOINTS = "checkpoints"
OUTPUTS = (
    *(STUDY, "summary.json", "best.yaml", "trials.parquet", "report.html", "splits.parquet"),
    *("classes.csv", "model", "plots", "retrained", "failures", "tracking"),
)
OTHER_DATA = "the samples, their labels or their split differ"


class SweepFolder:
    def __init__(self, path: Path, settings: Settings, space: Space) -> None:
        """Refuse at once a folder that holds anything but this same sweep."""
        self.path = path
        self.resumed = (path / MANIFEST).exists()
        self._manifest: dict[str, Any] = {
            "id": uuid.uuid4().hex[:12],
            "settings": lasting(settings.flat()),
            "space": space.describe(),
            "data": None,
        }
        if self.resumed:
            stored = read_json(path / MANIFEST)
            if not self._manifest.keys() <= stored.keys():
                raise damaged(path / MANIFEST, "entries are missing")
            self._refuse("settings", _changes(stored["settings"], self._manifest["settings"]))
            old, new = _space_entries(stored["space"]), _space_entries(space.describe())
            self._refuse("search space", _changes(dict.fromkeys(new, "absent") | old, new))
            self._manifest = stored
        elif taken := [name for name in OUTPUTS if (path / name).exists()]:
            raise InputError(f"{path} holds {taken[0]} of another job. Choose another --out.")
        elif any((path / CHECKPOINTS).glob("[!.]*")):
            raise InputError(f"{path} holds checkpoints of another job. Choose another --out.")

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
            self._refuse("data", [OTHER_DATA])

    def check_data(self, fingerprint: str) -> None:
        if self.resumed and fingerprint != self._manifest["data"]:
            self._refuse("data", [OTHER_DATA])
        self._manifest["data"] = fingerprint

    def begin(self) -> None:
        """Bind the folder to this sweep. Until then, a mistake leaves nothing behind."""
        write_json(self.path / MANIFEST, self._manifest)

    def checkpoints(self, storage: Path | None) -> Path:
        """Several sweeps may use one `storage` folder."""
        return storage / f"sweep-{self._manifest['id']}" if storage else self.path / CHECKPOINTS

    def _refuse(self, subject: str, changes: list[str]) -> None:
        if changes:
            raise InputError(
                f"The sweep in {self.path} cannot go on with changed {subject}: "
                f"{'; '.join(changes)}. Undo the change, or choose another --out."
            )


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


def _changes(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """Only stored keys count, so that a release may add settings."""
    return [
        f"{key} was {value} and is now {new.get(key, 'absent')}"
        for key, value in old.items()
        if new.get(key, "absent") != value
    ]
