import copy
import math

import pytest
import torch
from torch import nn

from cpjdot.settings.train import TrainSettings
from cpjdot.training import optimizer as module
from cpjdot.training.optimizer import Optimizer

INPUTS = torch.linspace(-1, 1, 12).view(4, 3)


def new_method():
    torch.manual_seed(0)
    layers = {"backbone": nn.Linear(3, 5), "head": nn.Linear(5, 2), "unused": nn.Linear(1, 1)}
    return nn.ModuleDict({"network": nn.ModuleDict(layers)})


def loss_of(method):
    return method.network.head(method.network.backbone(INPUTS)).square().mean()


@pytest.mark.parametrize("scale_loss", [False, True])
@pytest.mark.parametrize("momentum", [0, 0.9])
def test_updates_equal_those_of_torch(momentum, scale_loss):
    ours, theirs = new_method(), new_method()
    settings = TrainSettings(
        learning_rate=0.1,
        backbone_rate_factor=0.2,
        momentum=momentum,
        weight_decay=0.01,
        rate_decay=0.5,
    )
    optimizer = Optimizer(ours, settings, scale_loss=scale_loss)
    groups = [{"params": layer.parameters()} for layer in theirs.network.values()]
    reference = torch.optim.SGD(groups, momentum=momentum, nesterov=momentum > 0, weight_decay=0.01)
    for step in range(5):
        optimizer.schedule(step)
        optimizer.descend(loss_of(ours))
        for group, rate in zip(reference.param_groups, (0.02, 0.1, 0.1), strict=True):
            group["lr"] = rate / (1 + step / 2) ** 0.75
        reference.zero_grad()
        loss_of(theirs).backward()
        reference.step()
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict())


@pytest.mark.parametrize("overflow", [math.inf, math.nan])
def test_an_overflow_skips_the_update_and_halves_the_scale(overflow, monkeypatch):
    monkeypatch.setattr(module, "STEPS_BEFORE_DOUBLING", 2)
    method = new_method()
    optimizer = Optimizer(method, TrainSettings(), scale_loss=True)
    optimizer.descend(loss_of(method))
    before = copy.deepcopy((method.state_dict(), optimizer.momenta))
    optimizer.descend(loss_of(method) + overflow * method.network.backbone.bias[0])
    torch.testing.assert_close((method.state_dict(), optimizer.momenta), before, rtol=0, atol=0)

    scales = []
    for _ in range(5):
        scales.append(optimizer.loss_scale.log2().item())
        optimizer.descend(loss_of(method))
    assert scales == [15, 15, 16, 16, 17]


def test_a_restored_optimizer_goes_on_exactly():
    method = new_method()
    optimizer = Optimizer(method, TrainSettings(), scale_loss=True)
    optimizer.descend(math.inf * loss_of(method))
    optimizer.descend(loss_of(method))
    resumed_method = copy.deepcopy(method)
    resumed = Optimizer(resumed_method, TrainSettings(), scale_loss=True)
    resumed.restore(optimizer.state())
    optimizer.descend(loss_of(method))
    resumed.descend(loss_of(resumed_method))
    torch.testing.assert_close(resumed_method.state_dict(), method.state_dict(), rtol=0, atol=0)
    torch.testing.assert_close(resumed.state(), optimizer.state(), rtol=0, atol=0)


def test_adamw_equals_that_of_torch_with_a_warm_backbone_and_a_falling_rate():
    ours, theirs = new_method(), new_method()
    values = {"learning_rate": 0.1, "backbone_rate_factor": 0.2, "weight_decay": 0.01}
    settings = TrainSettings(optimizer="adamw", steps=8, **values)
    optimizer = Optimizer(ours, settings, scale_loss=False)
    groups = [{"params": layer.parameters()} for layer in theirs.network.values()]
    reference = torch.optim.AdamW(groups, weight_decay=0.01)
    rates = [0.1, 0.1, 0.1, *(0.1 * left / 6 for left in (5, 4, 3, 2, 1))]
    for step, rate in enumerate(rates):
        optimizer.schedule(step)
        optimizer.descend(loss_of(ours))
        backbone, head, _ = reference.param_groups
        backbone["lr"], head["lr"] = rate * (0.2 if step else 0.1), rate
        reference.zero_grad()
        loss_of(theirs).backward()
        reference.step()
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict())
