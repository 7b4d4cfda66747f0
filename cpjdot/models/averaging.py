"""A running average of a network's weights."""

import torch
from torch import nn


@torch.no_grad()
def update_average(average: nn.Module, network: nn.Module, decay: float) -> None:
    """One step of an exponential moving average of the weights and of BatchNorm's statistics."""
    means, currents = average.state_dict(keep_vars=True), network.state_dict(keep_vars=True)
    for mean, current in zip(means.values(), currents.values(), strict=True):
        if mean.is_floating_point():
            mean.lerp_(current, 1 - decay)
        else:
            mean.copy_(current)
