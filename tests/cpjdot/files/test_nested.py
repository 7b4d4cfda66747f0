from dataclasses import dataclass, field

import torch
from torch import Tensor

from cpjdot.files.nested import from_tensors, stored_as, to_tensors


@dataclass
class Before:
    gram: Tensor
    steps: int


@dataclass
class After:
    matrix: Tensor = field(metadata=stored_as("gram"))
    steps: int
    rate: float = 0.5
    layers: tuple[Tensor, ...] = ()
    earlier: Before | None = None


def test_a_renamed_field_and_later_ones_read_an_old_file():
    stored = to_tensors(Before(torch.tensor(2.0), 3), "model")
    assert from_tensors(After, stored, "model", "cpu") == After(torch.tensor(2.0), 3)
    value = After(torch.tensor(2.0), 3, 0.1, (torch.tensor(1),), Before(torch.tensor(4.0), 5))
    assert "model.gram" in (stored := to_tensors(value, "model"))
    assert from_tensors(After, stored, "model", "cpu") == value
