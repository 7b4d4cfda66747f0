"""Forward passes that change nothing: no gradient, no dropout, no running statistics."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from cpjdot.models.precision import true_float32


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Evaluation mode without gradient; afterwards each submodule is in its former mode."""
    modes = [(submodule, submodule.training) for submodule in module.modules()]
    module.eval()
    try:
        with torch.no_grad():
            yield
    finally:
        for submodule, training in modes:
            submodule.training = training


def outputs(
    module: nn.Module, chunks: Iterable[Tensor], through: Callable[[Tensor], Tensor] | None = None
) -> Tensor:
    """The module's outputs for all chunks, or those of one of its methods, `through`."""
    with evaluating(module), true_float32():
        return torch.cat([(through or module)(chunk) for chunk in chunks])
