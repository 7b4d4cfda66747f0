"""The `data` section: where the samples are, and how the target is split."""

from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from cpjdot.errors import InputError
from cpjdot.settings.section import Level, Section

BUILT_IN = ("mnist", "digits")

Location = Annotated[str, Field(min_length=1)]


class DataSettings(Section):
    source: Location | None = None
    target: Location | None = None
    unlabeled: Location | None = None
    root: Location | None = None
    lists: Location | None = None
    encoding: str | None = None
    feature_columns: Annotated[list[str], Field(min_length=1)] | None = None
    skip_unreadable: bool = False

    shots: int = Field(default=3, ge=0)
    validation_fraction: Level = 0.15
    heldout_fraction: Level = 0.35
    split_seed: int | None = Field(default=None, ge=0)
    heldout_seed: int | None = Field(default=None, ge=0)

    class_groups: dict[str, list[str]] | None = None
    conflicts: list[tuple[str, str]] | None = None

    def inputs(self) -> tuple[str, str]:
        """The source and the target. Naming neither means the built-in digits."""
        if self.source and self.target:
            return self.source, self.target
        if self.source or self.target:
            given, missing = ("source", "target") if self.source else ("target", "source")
            raise InputError(
                f"A {given} is given ({self.source or self.target}), but no {missing}. "
                f"Add --{missing} PATH, or set data.{missing}."
            )
        return BUILT_IN

    @field_validator("feature_columns", mode="before")
    @classmethod
    def _as_list(cls, value: Any) -> Any:
        return [name.strip() for name in value.split(",")] if isinstance(value, str) else value

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, encoding: str | None) -> str | None:
        try:
            "a".encode(encoding or "utf-8")
        except LookupError:
            raise ValueError("use a codec's name, such as utf-8, cp1252 or shift_jis") from None
        return encoding

    @model_validator(mode="after")
    def _fractions_fit(self) -> Self:
        if self.validation_fraction + self.heldout_fraction > 1:
            raise ValueError("validation_fraction and heldout_fraction must add up to at most 1")
        return self
