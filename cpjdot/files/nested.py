"""Nested dataclasses of tensors and numbers, as the named tensors that a safetensors file holds."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from itertools import count, takewhile
from typing import Any, get_args, get_origin

import torch
from torch import Tensor


def to_tensors(value: Any, name: str) -> dict[str, Tensor]:
    if is_dataclass(value):
        parts = {field.name: getattr(value, field.name) for field in fields(value)}
    elif isinstance(value, tuple):
        parts = {str(at): part for at, part in enumerate(value)}
    elif isinstance(value, Tensor):
        return {name: value.to("cpu", copy=True).contiguous()}
    else:
        return {name: torch.tensor(value, dtype=torch.float64)}
    return {
        k: v for key, part in parts.items() for k, v in to_tensors(part, f"{name}.{key}").items()
    }


def from_tensors(kind: Any, tensors: Mapping[str, Tensor], name: str, device: torch.device) -> Any:
    """The value of type `kind` that `to_tensors` stored under `name`."""
    if is_dataclass(kind):
        parts = (from_tensors(f.type, tensors, f"{name}.{f.name}", device) for f in fields(kind))
        return kind(*parts)  # type: ignore[operator]
    if get_origin(kind) is tuple:
        names = (f"{name}.{at}" for at in count())
        stored = takewhile(lambda part: any(key.startswith(f"{part}.") for key in tensors), names)
        return tuple(from_tensors(get_args(kind)[0], tensors, part, device) for part in stored)
    return tensors[name].to(device) if kind is Tensor else kind(tensors[name].item())
