"""The guard of a folder in which a job can be resumed: only the same job may go on in it."""

from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

from cpjdot.compat.settings import upgrade_stored
from cpjdot.errors import InputError
from cpjdot.files.storage import is_versioned_json, read_json, write_json
from cpjdot.settings.identity import resume_key

OTHER_DATA = "the samples, their labels or their split differ"


class JobFolder:
    """The output folder of a `job`, such as "sweep", whose `manifest` says how it began.

    Opening one writes nothing. It is refused if it has no manifest, yet holds one of the job's
    `outputs`, which are glob patterns.
    """

    def __init__(self, path: Path, job: str, manifest: str, outputs: Iterable[str]) -> None:
        self.path, self._job, self._file = path, job, path / manifest
        self.has_outputs = bool(taken := [f for name in outputs for f in sorted(path.glob(name))])
        # Beside the job's outputs, an unreadable manifest is a damaged one, and reading says so.
        self.resumed = is_versioned_json(self._file) or (self._file.exists() and self.has_outputs)
        if not self.resumed and (taken or self._file.exists()):
            name = (*taken, self._file)[0].relative_to(path).parts[0]
            raise InputError(f"{path} holds {name} of another job. Choose another --out.")
        self.manifest: dict[str, Any] = read_json(self._file) if self.resumed else {}

    def save_manifest(self) -> None:
        """Bind the folder to this job. Until then, a mistake leaves nothing behind."""
        write_json(self._file, self.manifest)

    def refuse(self, subject: str, changes: str, remedy: str = "") -> None:
        """Raise if there are `changes`, in words, to a `subject` such as "settings"."""
        if changes:
            raise InputError(
                f"The {self._job} in {self.path} cannot go on with changed {subject}: {changes}. "
                + (remedy or "Undo the change, or choose another --out.")
            )


def changed_values(old: Mapping[str, Any], new: Mapping[str, Any]) -> dict[str, str]:
    """Put each difference into words, by key. Only the `old` keys count."""
    return {
        key: f"{key} was {value} and is now {new.get(key, 'absent')}"
        for key, value in old.items()
        if new.get(key, "absent") != value
    }


def changed_settings(
    stored: Mapping[str, Any], settings: Mapping[str, Any], free: Collection[str] = ()
) -> dict[str, str]:
    """Compare dotted settings with those that any release stored, apart from the `free` keys."""
    began = resume_key(upgrade_stored(stored, settings.get("method.name")))
    return changed_values({k: v for k, v in began.items() if k not in free}, resume_key(settings))
