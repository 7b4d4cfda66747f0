"""What makes two launches the same job, wherever their files lie."""

import hashlib
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

WEIGHTS = "model.weights"
BUILT_IN_WEIGHTS = ("pretrained", "none")
# These may change between launches. The data is recognised by its content.
FREE_SETTINGS = {
    "train.workers",
    "train.image_cache_mb",
    *(f"data.{path}" for path in ("source", "target", "unlabeled", "root", "lists")),
}


def lasting(values: Mapping[str, Any]) -> dict[str, Any]:
    """Dotted settings without `FREE_SETTINGS`, and with a weights file known by its content."""
    kept = {key: value for key, value in values.items() if key not in FREE_SETTINGS}
    if isinstance(kept.get(WEIGHTS), str):
        kept[WEIGHTS] = weights_identity(kept[WEIGHTS]) or kept[WEIGHTS]
    return kept


def weights_identity(weights: str) -> str | None:
    """A keyword as it is, a file by its hash, and None for a file that this node does not have."""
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
