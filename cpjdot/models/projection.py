"""Principal components to train on, which fold into the hidden layer afterwards."""

import copy
from dataclasses import replace

import torch
from torch import Tensor, nn

from cpjdot.data.samples import Task
from cpjdot.feeds.feed import shared_tensor
from cpjdot.models.classifier import Classifier

SAMPLE_ROWS = 4096
# The target's directions matter most, however few its rows.
TARGET_SHARE = 0.75
OVERSAMPLING = 16


class Projection(nn.Module):
    """Features → a network's standardisation → at most `components` of mean variance 1.

    `spread` is what noise of one standard deviation in every feature amounts to in each component.
    All of it is state, since other hardware may find other axes.
    """

    centre: Tensor
    scale: Tensor
    axes: Tensor
    spread: Tensor

    def __init__(self, network: Classifier, task: Task, components: int, device: torch.device):
        super().__init__()
        source, *target = (
            shared_tensor(part)[:: len(part) // SAMPLE_ROWS + 1]
            for part in (task.source, task.labeled, task.unlabeled)
        )
        rows = network.features(torch.cat([source, *target]))
        domains = rows[: len(source)], rows[len(source) :]
        for domain, share in zip(domains, (1 - TARGET_SHARE, TARGET_SHARE), strict=True):
            domain *= (share / max(1, len(domain))) ** 0.5
        _, spreads, axes = torch.svd_lowrank(rows, min(components + OVERSAMPLING, *rows.shape), 1)
        typical = spreads[:components].square().mean().sqrt()
        axes = axes[:, :components] / torch.where(typical > 0, typical, 1)
        spread = (rows.square_().sum(0) @ axes.square()).sqrt()
        state = {"centre": network.centre, "scale": network.scale, "axes": axes, "spread": spread}
        for name, tensor in state.items():
            self.register_buffer(name, tensor.contiguous().to(device))

    def forward(self, features: Tensor) -> Tensor:
        return (features - self.centre).div_(self.scale) @ self.axes

    @torch.no_grad()
    def folded_into(self, network: Classifier) -> Classifier:
        """A network on features that gives what `network` gives on their components."""
        whole = copy.deepcopy(network)
        whole.architecture = replace(network.architecture, width=len(self.axes))
        whole.centre, whole.scale = self.centre.clone(), self.scale.clone()
        layer = whole.hidden[0]
        assert isinstance(layer, nn.Linear)
        layer.in_features = len(self.axes)
        layer.weight = nn.Parameter(layer.weight @ self.axes.T, requires_grad=False)
        return whole
