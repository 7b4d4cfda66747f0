"""Store nested dataclasses of tensors, numbers and text as the tensors of a safetensors file.

A field's name is part of the format, unless `stored_as` gives another: add that when you rename a
field. A field with a default may be absent from a file, so give one to each field that you add.
"""

from collections.abc import Mapping
from dataclasses import MISSING, Field, fields, is_dataclass
from itertools import count, takewhile
from types import NoneType, UnionType
from typing import Any, get_args, get_origin, get_type_hints

import torch
from torch import Tensor


def stored_as(name: str) -> dict[str, str]:
    """Return the `metadata` of a field whose name in files is `name`."""
    return {"stored_as": name}


def to_tensors(value: Any, name: str) -> dict[str, Tensor]:
    """Flatten a value into tensors under dotted names. None and empty tuples leave no trace."""
    if value is None:
        return {}
    if is_dataclass(value):
        parts = {_stored_name(field): getattr(value, field.name) for field in fields(value)}
    elif isinstance(value, tuple):
        parts = {str(at): part for at, part in enumerate(value)}
    elif isinstance(value, Tensor):
        return {name: value.to("cpu", copy=True).contiguous()}
    elif isinstance(value, str):
        return {name: torch.tensor(list(value.encode()), dtype=torch.uint8)}
    else:
        return {name: torch.tensor(value, dtype=torch.float64)}
    return {
        k: v for key, part in parts.items() for k, v in to_tensors(part, f"{name}.{key}").items()
    }


def from_tensors(kind: Any, tensors: Mapping[str, Tensor], name: str, device: torch.device) -> Any:
    """Rebuild the value of type `kind` that `to_tensors` stored under `name`."""

    def is_stored(part: str) -> bool:
        return part in tensors or any(key.startswith(f"{part}.") for key in tensors)

    if isinstance(kind, UnionType):
        [inner] = set(get_args(kind)) - {NoneType}
        return from_tensors(inner, tensors, name, device) if is_stored(name) else None
    if is_dataclass(kind):
        kinds, values = get_type_hints(kind), {}
        for field in fields(kind):
            part = f"{name}.{_stored_name(field)}"
            if is_stored(part) or field.default is field.default_factory is MISSING:
                values[field.name] = from_tensors(kinds[field.name], tensors, part, device)
        return kind(**values)  # type: ignore[operator]
    if get_origin(kind) is tuple:
        stored = takewhile(is_stored, (f"{name}.{at}" for at in count()))
        return tuple(from_tensors(get_args(kind)[0], tensors, part, device) for part in stored)
    if kind is str:
        return bytes(tensors[name].tolist()).decode()
    return tensors[name].to(device) if kind is Tensor else kind(tensors[name].item())


def _stored_name(field: Field[Any]) -> str:
    return field.metadata.get("stored_as", field.name)
