"""Networks that turn images into features: torchvision's classifiers, or the user's own."""

import difflib
import importlib
import inspect
import logging
import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from cpjdot.errors import InputError
from cpjdot.models.inference import evaluating
from cpjdot.models.weights import load_weight_file
from cpjdot.settings.model import ModelSettings

logger = logging.getLogger(__name__)

FROZEN_SEED = 0


class Backbone(nn.Module):
    """Normalised images [rows, 3, side, side] → features [rows, width]."""

    def __init__(self, network: nn.Module, *, freeze_batch_norm: bool) -> None:
        super().__init__()
        self.network = network
        self.freeze_batch_norm = freeze_batch_norm
        self.train()

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        if self.freeze_batch_norm:
            for module in self.modules():
                if isinstance(module, _BatchNorm):
                    module.eval()
        return self

    def forward(self, images: Tensor) -> Tensor:
        features = self.network(images)
        return features.mean((2, 3)) if features.ndim == 4 else features


def build_backbone(settings: ModelSettings) -> tuple[Backbone, int]:
    """The backbone, on the CPU, and the width of its features.

    Random weights come from torch's generator, which the training loop seeds.
    """
    network = _from_factory(settings) if settings.has_factory else _from_torchvision(settings)
    if settings.weights not in ("pretrained", "none"):
        load_weight_file(network, Path(settings.weights).expanduser(), settings.backbone)
    backbone = Backbone(network.cpu(), freeze_batch_norm=settings.batch_norm == "frozen")
    return backbone, _width(backbone, settings)


def frozen_backbone(settings: ModelSettings) -> tuple[Backbone, int]:
    """As `build_backbone`, for inference. Random weights are the same in every run and process."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(FROZEN_SEED)
        backbone, width = build_backbone(settings)
    return backbone.eval().requires_grad_(False), width


def check_backbone(settings: ModelSettings) -> None:
    """Build it once, so that a mistake shows, and a download happens, before any long work."""
    frozen_backbone(settings)
    if settings.has_factory and not _takes_pretrained(import_factory(settings.backbone)):
        logger.info(
            "%s has no `pretrained` parameter: unless model.weights is a file, the weights are "
            "whatever it builds.",
            settings.backbone,
        )


def import_factory(name: str) -> Callable[..., Any]:
    module, _, function = name.partition(":")
    try:
        factory = getattr(importlib.import_module(module), function, None)
    except ImportError as error:
        raise InputError(
            f"Cannot import the backbone {name}: {error}. Install what is missing, or put the "
            "module in the current folder or on PYTHONPATH."
        ) from error
    if not callable(factory):
        raise InputError(f"Module {module} has no function {function}. Correct model.backbone.")
    return factory


def _takes_pretrained(factory: Callable[..., Any]) -> bool:
    return "pretrained" in inspect.signature(factory).parameters


def _from_factory(settings: ModelSettings) -> nn.Module:
    factory = import_factory(settings.backbone)
    options = {"pretrained": settings.weights == "pretrained"} if _takes_pretrained(factory) else {}
    try:
        with redirect_stdout(sys.stderr):  # stdout is for results
            network = factory(**options)
    except Exception as error:
        raise InputError(
            f"The backbone factory {settings.backbone} raised {error!r}. Correct it; if it failed "
            "to download weights, give them as a file with --set model.weights=FILE."
        ) from error
    if not isinstance(network, nn.Module):
        raise InputError(
            f"The backbone factory {settings.backbone} returned a {type(network).__name__}. "
            "Make it return a torch.nn.Module."
        )
    return network


def _from_torchvision(settings: ModelSettings) -> nn.Module:
    from torchvision import models  # slow to import, and a factory may not need it

    name, known = settings.backbone.lower(), models.list_models(models)
    if name not in known:
        closest = " or ".join(difflib.get_close_matches(name, known, n=2) or ["resnet18"])
        raise InputError(
            f"torchvision has no classifier named {settings.backbone}. "
            f"Set model.backbone to a name such as {closest}, or to module:factory."
        )
    weights = None
    if settings.weights == "pretrained":
        weights = models.get_model_weights(name).DEFAULT
        _download(weights, name)
    try:
        network = models.get_model(name, weights=weights, **_options(name, settings.image_size))
    except (AssertionError, ValueError) as error:
        raise _does_not_fit(settings, error) from error
    _remove_head(network)
    return network


def _options(name: str, image_size: int) -> dict[str, Any]:
    """What torchvision would otherwise infer from the weights, which a stored model lacks."""
    if name in ("googlenet", "inception_v3"):
        return {"aux_logits": False, "transform_input": True, "init_weights": False}
    return {"image_size": image_size} if name.startswith("vit_") else {}


def _download(weights: Any, name: str) -> None:
    try:
        with redirect_stdout(sys.stderr):
            weights.get_state_dict(progress=True, check_hash=True)
    except Exception as error:  # from the network, the disk or a damaged copy
        raise InputError(
            f"Could not get the pretrained weights of {name} ({error}). Fetch {weights.url} by "
            "other means and add --set model.weights=FILE, or choose random weights with "
            f"--set model.weights=none. Downloads are kept under {torch.hub.get_dir()}."
        ) from error


def _remove_head(network: nn.Module) -> None:
    linear = [name for name, module in network.named_modules() if isinstance(module, nn.Linear)]
    if linear:
        network.set_submodule(linear[-1], nn.Identity())
    else:  # SqueezeNet classifies with a convolution
        network.set_submodule("classifier", nn.AdaptiveAvgPool2d(1))


def _width(backbone: Backbone, settings: ModelSettings) -> int:
    try:
        with evaluating(backbone):
            features = backbone(torch.zeros(1, 3, settings.image_size, settings.image_size))
    except Exception as error:
        raise _does_not_fit(settings, error) from error
    if features.ndim != 2 or len(features) != 1:
        raise _does_not_fit(settings, f"one image gave the shape {list(features.shape)}")
    return features.shape[1]


def _does_not_fit(settings: ModelSettings, cause: object) -> InputError:
    side = settings.image_size
    return InputError(
        f"The backbone {settings.backbone} does not map images [rows, 3, {side}, {side}] to one "
        f"tensor [rows, width] ({cause}). Change model.image_size or model.backbone."
    )
