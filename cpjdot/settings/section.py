"""What all sections of the settings have in common."""

from functools import cache
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import BaseModel, ConfigDict, Field, model_validator

Count = Annotated[int, Field(ge=1)]
Fraction = Annotated[float, Field(ge=0, le=1)]
Level = Annotated[float, Field(gt=0, lt=1)]
Positive = Annotated[float, Field(gt=0)]
Weight = Annotated[float, Field(ge=0)]


class Section(BaseModel):
    """Immutable, typed, and closed to unknown keys."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        defer_build=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _choices_in_any_case(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        choices = _choices(cls)
        return {
            key: choices.get((key, value.lower()), value) if isinstance(value, str) else value
            for key, value in values.items()
        }


@cache
def _choices(section: type[BaseModel]) -> dict[tuple[str, str], str]:
    """The words that each setting takes, by the setting's name and their lower case."""
    return {
        (name, word.lower()): word
        for name, field in section.model_fields.items()
        for word in (*_words(field.annotation), field.default)
        if isinstance(word, str)
    }


def _words(annotation: Any) -> list[Any]:
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [word for inner in get_args(annotation) for word in _words(inner)]
