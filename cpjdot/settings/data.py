"""The `data` section: where the samples are, and how the target is split."""

from pydantic import Field

from cpjdot.settings.section import Level, Section


class DataSettings(Section):
    source: str | None = None
    target: str | None = None
    unlabeled: str | None = None
    root: str | None = None
    shots: int = Field(3, ge=0)
    validation_fraction: Level = 0.15
    heldout_fraction: Level = 0.35
    split_seed: int | None = None
    heldout_seed: int | None = None
    class_groups: dict[str, list[str]] | None = None
    conflicts: list[tuple[str, str]] | None = None
    skip_unreadable: bool = False
