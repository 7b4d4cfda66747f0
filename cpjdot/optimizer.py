"""Nesterov SGD with the schedule and loss scaling that all methods share."""

import torch
from torch import Tensor, nn

from cpjdot.settings.train import TrainSettings


def rate_factor(step: int, decay: float) -> float:
    """(1 + decay · t)^(−0.75), the customary schedule in domain adaptation."""
    return (1 + decay * step) ** -0.75


class Optimizer:
    """Trains a method's parameters; those of a backbone learn at a fraction of the rate."""

    def __init__(self, method: nn.Module, settings: TrainSettings, *, scale_loss: bool) -> None:
        self.settings = settings
        self.parameters = {name: p for name, p in method.named_parameters() if p.requires_grad}
        backbone = [p for name, p in self.parameters.items() if ".backbone." in name]
        rest = [p for name, p in self.parameters.items() if ".backbone." not in name]
        groups = [(rest, 1.0), (backbone, settings.backbone_rate_factor)]
        self.sgd = torch.optim.SGD(
            [{"params": group, "factor": factor} for group, factor in groups if group],
            lr=settings.learning_rate,
            momentum=settings.momentum,
            nesterov=settings.momentum > 0,
            weight_decay=settings.weight_decay,
            fused=True,
        )
        # The fused kernel needs a buffer for every parameter or none, yet an update may leave some
        # parameters without gradient. Starting from zero gives the same steps as starting empty.
        for parameter in self.parameters.values():
            self.sgd.state[parameter]["momentum_buffer"] = torch.zeros_like(parameter)
        self.scaler = torch.amp.GradScaler(enabled=scale_loss)

    def schedule(self, step: int) -> None:
        rate = self.settings.learning_rate * rate_factor(step, self.settings.rate_decay)
        for group in self.sgd.param_groups:
            group["lr"] = rate * group["factor"]

    def descend(self, loss: Tensor) -> None:
        self.scaler.scale(loss).backward()
        self.scaler.step(self.sgd)
        self.scaler.update()
        for parameter in self.parameters.values():
            parameter.grad = None

    def state(self) -> dict[str, Tensor]:
        momenta = {k: self.sgd.state[p]["momentum_buffer"] for k, p in self.parameters.items()}
        return {**momenta, "loss_scale": torch.tensor(self.scaler.get_scale())}

    def restore(self, state: dict[str, Tensor]) -> None:
        for name, parameter in self.parameters.items():
            self.sgd.state[parameter]["momentum_buffer"].copy_(state[name])
        self.scaler.load_state_dict(
            self.scaler.state_dict() | {"scale": state["loss_scale"].item()}
        )
