"""What makes two launches the same job, wherever their files lie."""

import hashlib
import logging
from collections.abc import Collection, Mapping
from functools import cache
from pathlib import Path
from typing import Any

from cpjdot.compat.settings import values_to_restore
from cpjdot.settings import Settings

logger = logging.getLogger(__name__)

WEIGHTS = "model.weights"
BUILT_IN_WEIGHTS = ("pretrained", "none")
# These may change between launches. The data is recognised by its content.
FREE_SETTINGS = {
    "train.workers",
    "eval.track_pictures",
    "train.image_cache_mb",
    "train.activation_cache_mb",
    *(f"data.{path}" for path in ("source", "target", "unlabeled", "root", "lists")),
    "data.label_files",
    "data.max_classes",
}


def resume_key(values: Mapping[str, Any]) -> dict[str, Any]:
    """Drop the settings that may change on resuming, and name a weights file by its content."""
    kept = {key: value for key, value in values.items() if key not in FREE_SETTINGS}
    if isinstance(kept.get(WEIGHTS), str):
        kept[WEIGHTS] = weights_identity(kept[WEIGHTS]) or kept[WEIGHTS]
    return kept


def settings_for_resume(
    settings: Settings, stored: Mapping[str, Any], given: Collection[str] = ()
) -> Settings:
    """Restore the old defaults of a job that an earlier release started with `stored` settings.

    What the user changed, such as the keys `given` on the command line, is left to be refused.
    """
    if stored.get("method.name", settings.method.name) != settings.method.name:
        return settings
    values = settings.flat()
    defaults = Settings().override({"method.name": settings.method.name}).flat()
    if not (kept := values_to_restore(stored, values, defaults, given)):
        return settings
    logger.info("Going on as the job began: %s.", ", ".join(f"{k}={v}" for k, v in kept.items()))
    return settings.override(values | kept)  # or naming a recipe would move its defaults too


def weights_identity(weights: str) -> str | None:
    """Name weights by their keyword or hash. Return None for a file that this node lacks."""
    if weights in BUILT_IN_WEIGHTS:
        return weights
    path = Path(weights).expanduser()
    if not path.is_file():
        return None
    status = path.stat()
    digest = _digest(path.resolve(), status.st_size, status.st_mtime_ns)
    return f"a file with the SHA-256 {digest[:16]}…"


@cache
def _digest(path: Path, *_version: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
