"""Settings whose default depends on whether a task has images or features.

Such a setting is "auto" until the task is known. Any other value holds for both kinds of input.
"""

from dataclasses import dataclass
from typing import Any

from pydantic import BaseModel, GetCoreSchemaHandler
from pydantic_core import CoreSchema, core_schema

AUTO: Any = "auto"


@dataclass(frozen=True)
class ByInput:
    """Annotates a field that may be `AUTO`, with the two values that `AUTO` stands for."""

    images: float | str
    features: float | str

    def __get_pydantic_core_schema__(self, kind: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        return core_schema.no_info_wrap_validator_function(
            lambda value, validate: value if value == AUTO else validate(value),
            handler(kind),
            serialization=core_schema.plain_serializer_function_ser_schema(lambda value: value),
        )


def input_defaults(section: BaseModel, *, images: bool) -> dict[str, float | str]:
    """The value that each of a section's "auto" settings takes on this kind of input."""
    return {
        name: note.images if images else note.features
        for name, field in type(section).model_fields.items()
        for note in field.metadata
        if isinstance(note, ByInput) and getattr(section, name) == AUTO
    }
