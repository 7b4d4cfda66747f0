"""The `data` section: where the samples are, and how the target is split."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from cpjdot.errors import InputError
from cpjdot.settings.section import Level, Section

BUILT_IN = ("mnist", "digits")

Location = Annotated[str, Field(min_length=1)]
Name = Location


class DataSettings(Section):
    source: Location | Annotated[list[Location], Field(min_length=1)] | None = None
    target: Location | None = None
    unlabeled: Location | None = None
    label_files: list[Location] = Field(default_factory=list)
    random_labels: bool = False  # labels from outside a recorded draw are a random sample too
    root: Location | None = None
    lists: Location | None = None
    encoding: str | None = None
    feature_columns: Annotated[list[str], Field(min_length=1)] | None = None
    categorical: Literal["auto"] | list[str] = "auto"
    side_columns: list[Name] = Field(default_factory=list)
    file_column: Name = "auto"
    label_column: Name = "auto"
    exclude: list[str] = Field(default_factory=list)
    skip_masks: bool = True
    skip_unreadable: bool = False
    class_map: dict[str, str | None] | None = None
    target_class_map: dict[str, str | None] | None = None
    max_classes: int | None = Field(default=None, ge=2)
    reader_version: int = Field(default=2, ge=1, le=2)

    group_by: Name = "auto"
    group_copies: bool = True
    use_splits: bool = True
    heldout_draw: Literal["blind", "after_shots"] = "blind"
    labels: int | None = Field(default=None, ge=0)
    shots: int = Field(default=3, ge=0)
    validation_fraction: Level = 0.15
    heldout_fraction: Level = 0.35
    split_seed: int | None = Field(default=None, ge=0)
    heldout_seed: int | None = Field(default=None, ge=0)

    class_groups: dict[str, list[str]] | None = None
    conflicts: list[tuple[str, str]] | None = None

    @property
    def reads_as_released(self) -> bool:
        """Whether files give the samples that they gave up to 0.2.0, so that old jobs resume."""
        return self.reader_version == 1

    def inputs(self) -> tuple[list[str], str]:
        """The sources and the target. Naming neither means the built-in digits."""
        sources = [self.source] if isinstance(self.source, str) else self.source or []
        if sources and self.target:
            return sources, self.target
        if self.source or self.target:
            given, missing = ("source", "target") if self.source else ("target", "source")
            raise InputError(
                f"A {given} is given ({', '.join(sources) or self.target}), but no {missing}. "
                f"Add --{missing} PATH, or set data.{missing}."
            )
        return [BUILT_IN[0]], BUILT_IN[1]

    @field_validator("label_files", mode="before")
    @classmethod
    def _as_paths(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else value or []

    @field_validator("feature_columns", "side_columns", "exclude", mode="before")
    @classmethod
    def _as_list(cls, value: Any) -> Any:
        return [name.strip() for name in value.split(",")] if isinstance(value, str) else value

    @field_validator("categorical", mode="before")
    @classmethod
    def _as_columns(cls, value: Any) -> Any:
        keyword = value.lower() if isinstance(value, str) else None
        if value is None or keyword == "none":
            return []
        return keyword if keyword == "auto" else cls._as_list(value)

    @field_validator("file_column", "label_column", "group_by")
    @classmethod
    def _keyword_or_column(cls, value: str) -> str:
        return value.lower()  # columns match in any case too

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
