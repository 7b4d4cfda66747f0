"""A backbone whose last blocks are tuned, and which can start from the activations before them."""

import copy
from collections import Counter
from collections.abc import Mapping
from contextvars import ContextVar
from itertools import chain, dropwhile
from typing import Any, Self

import torch
from torch import Tensor, nn

from cpjdot.errors import InputError
from cpjdot.models.backbones import Backbone
from cpjdot.models.blocks import blank_image, find_blocks, summarize_block, watching
from cpjdot.models.inference import evaluating

# The activations that the running pass starts from, if it does not start from images.
_resuming: ContextVar[Tensor | None] = ContextVar("resuming", default=None)


class Tail(nn.Module):
    """A copy of `backbone` that shares its frozen front, and has weights of its own after that.

    It takes images, or the activations that `front` gives for them. To start from those, it runs
    the network's own code on a blank image, with the front's results on record, and swaps the
    activations in at the first tuned block. So whatever else a block is given, such as positions,
    needs no special case. The state dict is that of the whole backbone.

    If `summarized`, the result is the last block's summary, in place of the backbone's features.
    """

    def __init__(
        self, backbone: Backbone, depth: int, side: int, *, summarized: bool = False
    ) -> None:
        super().__init__()
        blocks = find_blocks(backbone, side)
        if not blocks:
            raise _cannot_tune("has no repeated blocks")
        self.first, self.last = blocks[-min(depth, len(blocks))], blocks[-1]
        self.side, self.summarized = side, summarized
        state = backbone.state_dict(keep_vars=True)
        self.tuned_names = list(
            dropwhile(lambda name: not name.startswith(f"{self.first}."), state)
        )
        frozen = [tensor for name, tensor in state.items() if name not in self.tuned_names]
        self.network = copy.deepcopy(backbone.network, {id(tensor): tensor for tensor in frozen})
        for name, weight in self.named_parameters():
            weight.requires_grad_(name in self.tuned_names)
        self._recorded_on: torch.device | None = None
        self.get_submodule(self.first).register_forward_pre_hook(_swap_in)
        self.train()
        self.drops_tokens = self._check(backbone)

    def train(self, mode: bool = True) -> Self:
        """Stay in evaluation mode: the front is cached, and a small batch's statistics are poor."""
        return super().train(False)

    def tuned_state(self) -> dict[str, Tensor]:
        """Return the weights that are not shared with the frozen backbone."""
        state = self.state_dict()
        return {name: state[name] for name in self.tuned_names}

    def load_tuned(self, tensors: Mapping[str, Tensor]) -> Self:
        with torch.no_grad():
            for name, tensor in self.tuned_state().items():
                tensor.copy_(tensors[name])
        return self

    def front(self, images: Tensor) -> Tensor:
        """Return the activations before the first tuned block, and compute nothing after them."""
        found = []

        def stop(_: nn.Module, inputs: tuple[Tensor, ...]) -> None:
            found.append(inputs[0])
            raise _Reached

        hook = self.get_submodule(self.first).register_forward_pre_hook(stop)
        try:
            self.network(images)
        except _Reached:
            pass
        finally:
            hook.remove()
        return found[0]

    def forward(self, inputs: Tensor) -> Tensor:
        is_images = inputs.shape[1:] == (3, self.side, self.side)
        if not is_images and inputs.device != self._recorded_on:
            self._record_front(inputs.device)
        token = _resuming.set(None if is_images else inputs)
        try:
            with watching([self.get_submodule(self.last)]) as calls:
                features = self.network(inputs if is_images else blank_image(self, self.side))
        finally:
            _resuming.reset(token)
        if self.summarized:
            return summarize_block(calls[0].output)
        return features.mean((2, 3)) if features.ndim == 4 else features

    @torch.inference_mode(False)
    @torch.no_grad()
    def _record_front(self, device: torch.device) -> None:
        """Make each module that ends before the first tuned block repeat its result for a blank."""
        names = {module: name for name, module in self.named_modules()}
        results: list[tuple[nn.Module, Any]] = []
        hooks = [
            own.register_forward_hook(lambda m, _, out: results.append((m, out))) for own in names
        ]
        self.network(blank_image(self, self.side))
        for hook in hooks:
            hook.remove()
        calls = Counter(module for module, _ in results)
        tuned = {*self.get_submodule(self.first).modules()}
        before = results[: next(at for at, (module, _) in enumerate(results) if module in tuned)]
        once = {module: result for module, result in before if calls[module] == 1}
        inner = {*chain.from_iterable(list(module.modules())[1:] for module in once)}
        for module in once.keys() - inner:
            module.forward = _Recorded(module, once[module])
        self._recorded_on = device

    def _check(self, backbone: Backbone) -> bool:
        """Refuse a network that goes round its blocks. Return whether tokens may be left out."""
        generator = torch.Generator().manual_seed(0)
        images = torch.randn(2, 3, self.side, self.side, generator=generator)
        images = images.to(blank_image(backbone, 1))
        with evaluating(self):
            try:
                activations = self.front(images)
                expected, found = self(images), self(activations)
                agrees = (found - expected).norm() <= 1e-2 * expected.norm()
            except Exception as error:  # users' networks raise many types
                raise _cannot_tune(f"cannot start from its last blocks ({error})") from error
            self.width = expected.shape[1]
            if not agrees:
                raise _cannot_tune("has connections that pass by its last blocks")
            try:
                return activations.ndim == 3 and len(self(activations[:, :-1])) == len(images)
            except Exception:  # the blocks need each token's place
                return False


def as_cached(activations: Tensor) -> Tensor:
    """Round one image's activations to float16, unless they would overflow."""
    halved = activations.half()
    return halved if halved.isfinite().all() else activations


class _Recorded:
    """A module's `forward`, which is skipped in a pass that starts from activations."""

    def __init__(self, module: nn.Module, result: Any) -> None:
        self.module, self.result = module, result

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if _resuming.get() is None:
            return type(self.module).forward(self.module, *args, **kwargs)
        return self.result


class _Reached(Exception):
    pass


def _swap_in(_: nn.Module, inputs: tuple[Any, ...]) -> tuple[Any, ...]:
    activations = _resuming.get()
    return inputs if activations is None else (activations, *inputs[1:])


def _cannot_tune(cause: str) -> InputError:
    return InputError(
        f"The last blocks of this backbone cannot be tuned alone, because it {cause}. Choose "
        "another model.backbone, or set model.tuned_blocks=0 (with --config auto, model.layers=0)."
    )
