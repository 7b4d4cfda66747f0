"""A small network that stands in for a backbone where samples are rows of numbers."""

from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from cpjdot.data.samples import Task
from cpjdot.models.factory import standardization
from cpjdot.settings.model import ModelSettings

WIDTH = 128


class TableNetwork(nn.Module):
    """Standardised columns → a linear layer → `depth` residual blocks → features [rows, WIDTH]."""

    centre: Tensor
    scale: Tensor

    def __init__(self, columns: int, depth: int) -> None:
        super().__init__()
        self.register_buffer("centre", torch.zeros(columns))
        self.register_buffer("scale", torch.ones(columns))
        self.entry = nn.Linear(columns, WIDTH)
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, WIDTH), nn.GELU())
            for _ in range(depth)
        )

    @classmethod
    def of(cls, task: Task, settings: ModelSettings) -> Self:
        tables = [np.asarray(part.features) for part in (task.source, task.unlabeled)]
        network = cls(tables[0].shape[1], settings.tuned_blocks)
        if settings.standardize != "none":
            centre, scale = standardization(tables, settings.standardize)
            network.centre.copy_(torch.from_numpy(centre))
            network.scale.copy_(torch.from_numpy(scale))
        return network

    def forward(self, rows: Tensor) -> Tensor:
        features = self.entry((rows - self.centre) / self.scale)
        for block in self.blocks:
            features = features + block(features)
        return nn.functional.layer_norm(features, (WIDTH,))
