"""A top-up: the same command and folder, after more of the target has been labelled.

Each earlier result is kept whole under `earlier/1`, `earlier/2` and so on.
"""

import logging
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cpjdot.files.storage import read_json
from cpjdot.settings import Settings
from cpjdot.settings.loading import load_settings

if TYPE_CHECKING:
    from cpjdot.data.samples import Task

logger = logging.getLogger(__name__)

EARLIER, SUMMARY = "earlier", "summary.json"


def earlier_results(folder: Path) -> list[Path]:
    """List the results that top-ups have kept, the oldest first."""
    found = (path.parent for path in folder.glob(f"{EARLIER}/*/{SUMMARY}"))
    return sorted((path for path in found if path.name.isdecimal()), key=lambda p: int(p.name))


def is_top_up(result: Path, settings: Settings, task: "Task") -> bool:
    """Tell whether the task has the same inputs as a finished result, with more labels."""
    if not all((result / name).exists() for name in (SUMMARY, "settings.yaml")):
        return False
    labels = len(task.labeled) + len(task.validation) + len(task.heldout)
    same_inputs = load_settings(result / "settings.yaml").data.inputs() == settings.data.inputs()
    return same_inputs and labels > count_labels(read_json(result / SUMMARY))


def keep_result(folder: Path, outputs: Iterable[str]) -> None:
    """Copy the folder's finished result to `earlier/`, and only then mark it as unfinished."""
    kept = earlier_results(folder)
    if not kept or (kept[-1] / SUMMARY).read_bytes() != (folder / SUMMARY).read_bytes():
        partial, number = folder / EARLIER / ".partial", 1
        while (folder / EARLIER / str(number)).exists() or (kept and number < int(kept[-1].name)):
            number += 1
        shutil.rmtree(partial, ignore_errors=True)
        partial.mkdir(parents=True)
        for path in (folder / name for name in outputs if (folder / name).exists()):
            (shutil.copytree if path.is_dir() else shutil.copy2)(path, partial / path.name)
        place = partial.rename(folder / EARLIER / str(number))
        logger.info("The target has more labels now. The earlier result is kept in %s.", place)
    (folder / SUMMARY).unlink()


def count_labels(summary: Mapping[str, Any]) -> int:
    """Count the target's labels that a result used, for any purpose."""
    if uses := summary.get("uses"):
        return sum(uses.values()) - uses["pool"]
    parts = summary["runs"][0]["part_rows"]
    return parts["labeled"] + parts["validation"] + parts["heldout"]
