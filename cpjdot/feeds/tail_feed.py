"""Batches for tuning a backbone's last blocks, from the activations before them."""

import math
from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from cpjdot.data.images.decoding import Encoded
from cpjdot.data.samples import Part, Task
from cpjdot.feeds.feed import Feed, View
from cpjdot.settings import Settings

KEPT_PATCHES = 0.4


class ActivationSource(Protocol):
    def of(self, images: Sequence[Encoded]) -> Tensor: ...

    def scan(self, images: Sequence[Encoded]) -> Iterator[Tensor]: ...


class TailFeed(Feed):
    """Cached activations cannot be cropped or recoloured. Leaving out patches stands in for that.

    It also shortens a step. Where a backbone needs every patch, all views are plain.
    """

    def __init__(
        self,
        task: Task,
        settings: Settings,
        device: torch.device,
        activations: ActivationSource,
        *,
        drops_patches: bool,
    ) -> None:
        super().__init__(task, settings, device)
        self.activations, self.drops_patches = activations, drops_patches

    def fetch(self, part: Part, rows: Tensor, view: View) -> Tensor:
        tokens = self.activations.of(np.asarray(self.task.part(part).paths)[rows.tolist()].tolist())
        if not self.drops_patches or view == "plain":
            return tokens
        order = torch.rand(tokens.shape[:2], device=tokens.device)
        order[:, 0] = -1  # the class token stays first
        count = 1 + math.ceil(KEPT_PATCHES * (tokens.shape[1] - 1))
        return tokens.take_along_dim(order.argsort(1)[:, :count, None], 1)

    def scan(self, part: Part) -> Iterator[Tensor]:
        return self.activations.scan(np.asarray(self.task.part(part).paths).tolist())
