"""A frozen backbone arranged for speed: batches, channels-last, bfloat16 and folded BatchNorm."""

import copy
import time
from collections.abc import Generator, Iterable, Sequence
from contextlib import closing

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.utils import fuse_conv_bn_eval

from cpjdot.data.images.decoding import Encoded
from cpjdot.feeds.augment import Pixels, plain_view
from cpjdot.feeds.image_loader import ImageLoader
from cpjdot.models.blocks import Layered
from cpjdot.models.precision import true_float32, uses_bfloat16
from cpjdot.settings.model import ModelSettings

# The activations of larger batches no longer fit a processor's caches.
CPU_ROWS_PER_THREAD = 8


class Extractor:
    """Image files to features, in this process."""

    parallel = 1

    def __init__(
        self,
        backbone: nn.Module,
        settings: ModelSettings,
        device: str | torch.device,
        workers: int | None = None,
    ) -> None:
        self.device = torch.device(device)
        self.loader = ImageLoader(settings, self.device, workers)
        if settings.allows_half:
            backbone = _folded(backbone, self.loader.side)
        backbone = Layered(backbone, self.loader.settings)
        # Inner layers vary little between images, so bfloat16 would set the rows that calibrate
        # apart from new ones, which a saved model computes in float32.
        may_round = not backbone.names or settings.precision == "half"
        self.half = may_round and uses_bfloat16(settings, self.device)
        if settings.allows_half:
            for layer in backbone.modules():
                if type(layer) in (nn.Conv2d, nn.Linear):  # autocast would do this for each batch
                    layer.to(torch.bfloat16 if self.half else torch.float32)
                if isinstance(layer, nn.Conv2d):
                    layer.weight.data = layer.weight.to(memory_format=torch.channels_last)
        self.backbone = backbone.to(self.device)

    def extract(
        self, batches: Iterable[Sequence[Encoded]]
    ) -> Generator[tuple[NDArray[np.float32], float]]:
        """The features of each batch in order, and the seconds that it took."""
        with closing(self.loader.ahead(self._view, batches)) as loaded:
            started = time.perf_counter()
            for views in loaded:
                size = self._batch_size(len(views))
                parts = (views[start : start + size] for start in range(0, len(views), size))
                features = torch.cat([self._features(part) for part in parts]).cpu().numpy()
                yield features, time.perf_counter() - started
                started = time.perf_counter()

    def _batch_size(self, rows: int) -> int:
        if self.device.type != "cpu":
            return rows
        # In float32, a CPU is no faster on batches, and single images come out as the predictor's.
        return CPU_ROWS_PER_THREAD * torch.get_num_threads() if self.half else 1

    def _view(self, source: Encoded) -> Pixels:
        return plain_view(self.loader.resized(source), self.loader.side)

    @torch.inference_mode()
    def _features(self, views: Sequence[Pixels]) -> Tensor:
        images = self.loader.tensor(views)
        with true_float32(), torch.autocast(self.device.type, torch.bfloat16, enabled=self.half):
            return self.backbone(images).float()


@torch.no_grad()
def _folded(backbone: nn.Module, side: int) -> nn.Module:
    """A copy in which each BatchNorm that follows a convolution is part of its weights.

    A trial pass finds the pairs, and another confirms that nothing else read those convolutions.
    """
    folded = copy.deepcopy(backbone)
    names = {layer: name for name, layer in folded.named_modules()}
    if not any(type(layer) is nn.BatchNorm2d for layer in names):
        return folded
    latest: list[tuple[nn.Conv2d, Tensor]] = []
    pairs: dict[nn.BatchNorm2d, nn.Conv2d] = {}

    def note(layer: nn.Module, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        if type(layer) is nn.Conv2d:
            latest[:] = [(layer, output)]
        elif type(layer) is nn.BatchNorm2d and layer.track_running_stats:
            pairs.update((layer, conv) for conv, result in latest if result is inputs[0])

    probe = torch.randn(1, 3, side, side, generator=torch.Generator().manual_seed(0))
    hooks = [layer.register_forward_hook(note) for layer in names]
    expected = folded(probe)
    for hook in hooks:
        hook.remove()
    for norm, conv in pairs.items():
        folded.set_submodule(names[conv], fuse_conv_bn_eval(conv, norm))
        folded.set_submodule(names[norm], nn.Identity())
    agrees = (folded(probe) - expected).norm() <= 1e-4 * expected.norm()
    return folded if agrees else copy.deepcopy(backbone)
