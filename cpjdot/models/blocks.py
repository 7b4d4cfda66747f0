"""Find a backbone's repeated blocks, and read what passes through them.

Nothing here knows an architecture by name, so it serves transformers, convolutional networks and
users' own alike.
"""

import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from cpjdot.models.inference import evaluating
from cpjdot.settings.model import ModelSettings


def find_blocks(backbone: nn.Module, side: int) -> list[str]:
    """Name the blocks in the order in which they run. A network without any gives an empty list.

    They are the most numerous kind of module that stands in a list and holds most of the weights.
    """
    kinds: dict[type, dict[str, nn.Module]] = defaultdict(dict)
    for path, holder in backbone.named_modules():
        if isinstance(holder, nn.Sequential | nn.ModuleList | nn.ModuleDict):
            for name, child in holder.named_children():
                if any(child.children()):
                    kinds[type(child)][f"{path}.{name}"] = child
    enough = _weight_count(backbone) / 2
    candidates = [
        found
        for kind, found in kinds.items()
        if len(found) > 1 and sum(map(_weight_count, found.values())) > enough
        if not kind.__module__.startswith("torch.nn.modules.container")
    ]
    for found in sorted(candidates, key=len, reverse=True):
        with evaluating(backbone), watching(list(found.values())) as seen:
            backbone(blank_image(backbone, side))
        if len(seen) == len(found) and all(_is_one_image(call.output) for call in seen):
            names = {module: name for name, module in found.items()}
            return [names[call.module] for call in seen]
    return []


class Call:
    """What a module was given first, and what it returned first."""

    def __init__(self, module: nn.Module, inputs: Sequence[Any], output: Any) -> None:
        self.module = module
        self.input: Any = inputs[0] if inputs else None
        self.output: Tensor = output[0] if isinstance(output, tuple | list) else output


@contextmanager
def watching(modules: Sequence[nn.Module]) -> Iterator[list[Call]]:
    """Collect the calls of these modules, but not those that a server's other threads make."""
    calls: list[Call] = []
    threads = {threading.get_ident()}

    def note(module: nn.Module, inputs: Sequence[Any], output: Any) -> None:
        if threading.get_ident() in threads:
            calls.append(Call(module, inputs, output))

    hooks = [module.register_forward_hook(note) for module in modules]
    try:
        yield calls
    finally:
        threads.clear()  # another thread may have copied a module meanwhile, with its hook
        for hook in hooks:
            hook.remove()


def summarize_block(output: Tensor) -> Tensor:
    """Reduce a block's output to [rows, 2 · channels].

    Tokens give the first, which is the class token, and the mean of the others. A map gives each
    channel's mean and spread.
    """
    output = output.float()
    if output.ndim == 3:
        tokens = F.layer_norm(output, output.shape[-1:])
        return torch.cat([tokens[:, 0], tokens[:, 1:].mean(1)], 1)
    # Maps are square, which tells where the channels are.
    places = (2, 3) if output.shape[2] == output.shape[3] else (1, 2)
    variance, mean = torch.var_mean(output, places, correction=0)
    return torch.cat([mean, (variance + 1e-8).sqrt()], 1)


class Layered(nn.Module):
    """A backbone, whose features come with summaries of `model.layers` evenly spaced blocks."""

    def __init__(self, backbone: nn.Module, settings: ModelSettings) -> None:
        super().__init__()
        self.backbone, self.side, count = backbone, settings.image_size, settings.layers
        blocks = find_blocks(backbone, self.side) if count else []
        ends = {-(-len(blocks) * step // count) for step in range(1, count + 1)} - {0}
        self.names = [blocks[end - 1] for end in sorted(ends)]

    def layers_width(self) -> int:
        if not self.names:
            return 0
        with evaluating(self):
            return self.apart(blank_image(self, self.side))[1].shape[1]

    def apart(self, images: Tensor) -> tuple[Tensor, Tensor]:
        """Return the features and the summaries as two matrices."""
        with watching([self.backbone.get_submodule(name) for name in self.names]) as calls:
            features = self.backbone(images).float()
        summaries = (summarize_block(call.output) for call in calls)
        return features, torch.cat([features[:, :0], *summaries], 1)

    def forward(self, images: Tensor) -> Tensor:
        return torch.cat(self.apart(images), 1)


def blank_image(backbone: nn.Module, side: int) -> Tensor:
    device = next(backbone.parameters(), torch.empty(0)).device
    return torch.zeros(1, 3, side, side, device=device)


def _is_one_image(output: Any) -> bool:
    """Accept one image's map or tokens. Some blocks put tokens first, or windows in the batch."""
    if not isinstance(output, Tensor) or output.shape[:1] != (1,):
        return False
    return output.ndim == 4 or (output.ndim == 3 and output.shape[1] > 1)


def _weight_count(module: nn.Module) -> int:
    return sum(weight.numel() for weight in module.parameters())
