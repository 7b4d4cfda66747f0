"""Nesterov SGD or AdamW, with the schedules and loss scaling that all methods share.

It calls torch's fused updates directly. The `torch.optim.SGD` class imports the compiler stack,
which takes every worker longer than a whole trial on features, and adds a tenth to each step.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.adamw import adamw
from torch.optim.sgd import sgd

from cpjdot.settings.train import TrainSettings

FIRST_LOSS_SCALE = 2.0**16
STEPS_BEFORE_DOUBLING = 2000
# With AdamW, the backbone's rate rises for this share of the steps, while the head finds its feet.
WARMUP_FRACTION = 0.25


def rate_factor(step: int, decay: float) -> float:
    """(1 + decay · t)^(−0.75), the customary schedule in domain adaptation."""
    return (1 + decay * step) ** -0.75


class Optimizer:
    """Trains a method's parameters; those of a backbone learn at a fraction of the rate.

    `scale_loss` keeps half-precision gradients from underflowing, by the rule of torch's
    `GradScaler`: an update that overflows is skipped and halves the scale. Nothing is read back
    from the device.
    """

    def __init__(self, method: nn.Module, settings: TrainSettings, *, scale_loss: bool) -> None:
        self.settings = settings
        self.scale_loss = scale_loss
        self.rate = settings.learning_rate
        self.parameters = {name: p for name, p in method.named_parameters() if p.requires_grad}
        # Starting from zero gives the same steps as starting from the first gradient.
        self.momenta = {name: torch.zeros_like(p) for name, p in self.parameters.items()}
        self.squares, self.updates = {}, {}
        if settings.optimizer == "adamw":
            self.squares = {name: torch.zeros_like(p) for name, p in self.parameters.items()}
            self.updates = {name: p.new_zeros(()) for name, p in self.parameters.items()}
        self.warmth = 1.0
        self.groups = [
            [name for name in self.parameters if (".backbone." in name) == inside]
            for inside in (False, True)
        ]
        device = next(iter(self.parameters.values())).device
        self.loss_scale = torch.full((), FIRST_LOSS_SCALE, device=device)
        self.steps_at_scale = torch.zeros((), dtype=torch.int64, device=device)

    def schedule(self, step: int, merged_steps: int = 1) -> None:
        rate = self.settings.learning_rate * rate_factor(step, self.settings.rate_decay)
        if self.settings.optimizer == "adamw":
            steps = self.settings.steps
            rate *= min(1, (1 - step / steps) / (1 - WARMUP_FRACTION))
            self.warmth = min(1, (step + 1) / (WARMUP_FRACTION * steps))
        self.rate = merged_steps * rate

    def descend(self, loss: Tensor) -> None:
        """One update. Parameters that the loss does not depend on stay as they are."""
        (loss * self.loss_scale if self.scale_loss else loss).backward()
        gradients = {name: p.grad for name, p in self.parameters.items() if p.grad is not None}
        with torch.no_grad():
            if self.scale_loss:
                largest = nn.utils.get_total_norm(gradients.values(), math.inf)
                overflowed = ~largest.isfinite()
                self._update(gradients, self.loss_scale, overflowed.float())
                self._adjust_scale(overflowed)
            else:
                self._update(gradients, None, None)
        for parameter in self.parameters.values():
            parameter.grad = None

    def state(self) -> dict[str, Tensor]:
        scale = {"loss_scale": self.loss_scale, "steps_at_scale": self.steps_at_scale}
        squares = {f"squares/{name}": tensor for name, tensor in self.squares.items()}
        return self.momenta | scale | squares | {f"updates/{k}": n for k, n in self.updates.items()}

    def restore(self, state: dict[str, Tensor]) -> None:
        for name, tensor in self.state().items():
            tensor.copy_(state[name])

    def _update(
        self, gradients: dict[str, Tensor], scale: Tensor | None, skip: Tensor | None
    ) -> None:
        settings = self.settings
        factors = 1.0, self.warmth * settings.backbone_rate_factor
        for group, factor in zip(self.groups, factors, strict=True):
            if not (names := [name for name in group if name in gradients]):
                continue
            tensors: list[Any] = [
                [named[name] for name in names]
                for named in (self.parameters, gradients, self.momenta, self.squares, self.updates)
                if named
            ]
            shared: dict[str, Any] = {
                "lr": self.rate * factor,
                "weight_decay": settings.weight_decay,
            }
            shared |= {"maximize": False, "fused": True, "grad_scale": scale, "found_inf": skip}
            if settings.optimizer == "adamw":
                shared |= {
                    "amsgrad": False,
                    "eps": 1e-8,
                    "beta1": settings.momentum,
                    "beta2": 0.999,
                }
                weights, slopes, momenta, squares, updates = tensors
                adamw(weights, slopes, momenta, squares, [], updates, **shared)
            else:
                nesterov = settings.momentum > 0
                sgd(*tensors, momentum=settings.momentum, nesterov=nesterov, dampening=0, **shared)

    def _adjust_scale(self, overflowed: Tensor) -> None:
        self.steps_at_scale.add_(1).masked_fill_(overflowed, 0)
        steady = self.steps_at_scale == STEPS_BEFORE_DOUBLING
        self.steps_at_scale.masked_fill_(steady, 0)
        self.loss_scale.mul_(1 + steady.float() - overflowed / 2)
