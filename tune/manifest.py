"""What a later launch in a sweep's or a comparison's folder must keep to."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cpjdot.errors import InputError

OTHER_DATA = "the samples, their labels or their split differ"


def changes(old: Mapping[str, Any], new: Mapping[str, Any]) -> str:
    """The differences in words. Only stored keys count, so that a release may add settings."""
    return "; ".join(
        f"{key} was {value} and is now {new.get(key, 'absent')}"
        for key, value in old.items()
        if new.get(key, "absent") != value
    )


def refuse(job: str, folder: Path, subject: str, changed: str) -> None:
    """Raise if anything has `changed`."""
    if changed:
        raise InputError(
            f"The {job} in {folder} cannot go on with changed {subject}: {changed}. "
            "Undo the change, or choose another --out."
        )
