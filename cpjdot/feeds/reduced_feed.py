"""Feature vectors in a few principal components, where a step costs a fraction."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from cpjdot.data.samples import Part
from cpjdot.feeds.feed import FeatureFeed, Feed, shared_tensor
from cpjdot.seeds import derive_seed

CHUNK_ROWS = 512
# Drawing noise would cost more than the rest of a step, so views pick rows of one table of it.
NOISE_ROWS = 4096


class ReducedFeed(FeatureFeed):
    """The rows of `original` after `project`. Each part is projected when it is first needed.

    Dropping features would be noise in every component, so the strong view adds Gaussian noise.
    `spread` [components] is what noise of one standard deviation in every feature amounts to.
    """

    def __init__(self, original: Feed, project: Callable[[Tensor], Tensor], spread: Tensor) -> None:
        super().__init__(original.task, original.settings, original.device)
        self._original = original
        self.project = project
        self.spread = spread

    @property
    def original(self) -> Feed:
        return self._original

    def _load(self, part: Part) -> Tensor:
        table = shared_tensor(self.task.part(part))
        reduced = torch.empty(len(table), len(self.spread), device=self.device)
        for chunk, into in zip(table.split(CHUNK_ROWS), reduced.split(CHUNK_ROWS), strict=True):
            into.copy_(self.project(chunk.to(self.device)))
        return reduced

    def _perturbed(self, features: Tensor) -> Tensor:
        picked = torch.randint(NOISE_ROWS, (len(features),), device=self.device)
        return features.add_(self._noise.index_select(0, picked))

    @cached_property
    def _noise(self) -> Tensor:
        train = self.settings.train
        variance = train.feature_dropout * (1 - train.feature_dropout) + train.feature_noise**2
        generator = torch.Generator().manual_seed(derive_seed(self.settings.seed, "noise"))
        noise = torch.randn(NOISE_ROWS, len(self.spread), generator=generator)
        return noise.to(self.device) * (variance**0.5 * self.spread)
