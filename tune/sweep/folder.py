"""A sweep's output folder: one driver at a time, and always the same settings, space and data."""

import uuid
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cpjdot.files.storage import damaged, read_json
from cpjdot.settings import Settings
from cpjdot.settings.identity import FREE_SETTINGS, WEIGHTS, resume_key, settings_for_resume
from pipelines.command.folder_lock import locked
from pipelines.command.job_folder import OTHER_DATA, JobFolder, changed_settings, changed_values
from pipelines.runs.folder import OUTPUTS as RUN_OUTPUTS
from pipelines.runs.top_up import SUMMARY, earlier_results, is_top_up, keep_result
from tune.space import Space

if TYPE_CHECKING:
    from cpjdot.data.samples import Task

MANIFEST = "sweep.json"
STUDY = "study.jsonl"
CHECKPOINTS = "checkpoints"
OUTPUTS = (
    *(STUDY, "summary.json", "best.yaml", "trials.parquet", "report.html", "splits.parquet"),
    *("classes.csv", "sets.csv", "model", "plots", "retrained", "views", "failures", "tracking"),
    f"{CHECKPOINTS}/[!.]*",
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

    @property
    def trials_before_top_up(self) -> int:
        return self.manifest.get("trials_before_top_up", 0)

    def is_topped_up(self, split: str, settings: Settings, task: "Task") -> bool:
        """Tell whether a finished search of `auto` is given the same inputs with more labels."""
        if self.manifest.get("split", split) == split or settings.protocol.search_may_choose:
            return False
        # A top-up that was cut short has already moved the result.
        last = (
            self.path
            if (self.path / SUMMARY).exists()
            else (self.path, *earlier_results(self.path))[-1]
        )
        return is_top_up(last, settings, task)

    def top_up(self, split: str, trials: int) -> None:
        """Keep the result, and go on with the same trials, since they read no label."""
        if (self.path / SUMMARY).exists():
            keep_result(self.path, (*RUN_OUTPUTS, "trials.parquet"))
        self.manifest |= {"split": split, "data": None, "trials_before_top_up": trials}
        self.save_manifest()

    def check_split(self, fingerprint: str) -> None:
        """The part of `check_data` that need not wait for features."""
        if self.manifest.setdefault("split", fingerprint) != fingerprint:
            self.refuse("data", OTHER_DATA)

    def check_source(self, fingerprint: str) -> None:
        """Refuse another source, also in a top-up: the kept views have learnt the first one."""
        if self.manifest.setdefault("source", fingerprint) != fingerprint:
            self.refuse("data", "the source is not the one that its views were tuned on")

    def given_settings(self, keys: Collection[str]) -> list[str]:
        """Return the keys that the first launch's flags set. For that launch, they are `keys`."""
        return self.manifest.setdefault("given_settings", sorted(keys))

    def check_data(self, fingerprint: str) -> None:
        if self.manifest["data"] not in (None, fingerprint):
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
