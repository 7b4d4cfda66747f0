"""Networks that turn images into features: torchvision's, the hub's, or the user's own."""

import importlib
import inspect
import logging
import sys
import warnings
from collections.abc import Callable, Mapping
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor, nn

from cpjdot.data.images.levels import Levels
from cpjdot.errors import InputError
from cpjdot.feeds.preprocessing import completed, torchvision_weights
from cpjdot.files.hub import snapshot
from cpjdot.models.hub import Pooled, hub_network
from cpjdot.models.inference import evaluating
from cpjdot.models.weights import fill, load_weight_file
from cpjdot.settings.model import ModelSettings

logger = logging.getLogger(__name__)

FROZEN_SEED = 0
_BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)
# Their auxiliary classifiers are in the weights, but give no features.
_WITH_SIDE_HEADS = ("googlenet", "inception_v3")

# A timm or Hugging Face model's config.json, and None for any other backbone.
HubConfig = dict[str, Any] | None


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
                if isinstance(module, _BATCH_NORMS):
                    module.eval()
        return self

    def forward(self, images: Tensor) -> Tensor:
        features = self.network(images)
        return features.mean((2, 3)) if features.ndim == 4 else features


def described(
    settings: ModelSettings, levels: Levels | None = None
) -> tuple[ModelSettings, HubConfig]:
    """All but the weights that `stored_backbone` needs, with the revision that is in use."""
    settings = completed(settings, levels)
    if not settings.from_hub:
        return settings, None
    model = snapshot(settings.backbone, settings.revision)
    return settings.model_copy(update={"revision": model.revision}), model.config


def build_backbone(settings: ModelSettings, config: HubConfig = None) -> tuple[Backbone, int]:
    """The backbone, on the CPU, and the width of its features.

    Random weights come from torch's generator, which the training loop seeds.
    """
    settings = completed(settings)
    if settings.from_hub:
        network = hub_network(settings, config)
    else:
        network = _from_factory(settings) if settings.has_factory else _from_torchvision(settings)
    if settings.weights not in ("pretrained", "none"):
        own = network.model if isinstance(network, Pooled) else network
        load_weight_file(own, Path(settings.weights).expanduser(), settings.backbone)
    backbone = Backbone(network.cpu(), freeze_batch_norm=settings.batch_norm == "frozen")
    return backbone, _width(backbone, settings)


def frozen_backbone(settings: ModelSettings, config: HubConfig = None) -> tuple[Backbone, int]:
    """As `build_backbone`, for inference. Random weights are the same in every run and process."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(FROZEN_SEED)
        backbone, width = build_backbone(settings, config)
    return backbone.eval().requires_grad_(False), width


def stored_backbone(
    settings: ModelSettings, config: HubConfig, tensors: Mapping[str, Tensor]
) -> Backbone:
    """A backbone from what `described` gave and from its state dict. Nothing is downloaded."""
    backbone, _ = frozen_backbone(settings.model_copy(update={"weights": "none"}), config)
    own = backbone.state_dict()
    if {k: v.shape for k, v in tensors.items()} != {k: v.shape for k, v in own.items()}:
        raise InputError(
            f"The backbone {settings.backbone} now builds another network than the one "
            "that was trained. Restore its code, or the release of its library."
        )
    fill(backbone, tensors)
    return backbone


def check_backbone(settings: ModelSettings) -> None:
    """Build it once, so that a mistake shows, and a download happens, before any long work."""
    frozen_backbone(settings)
    if revision := settings.from_hub and described(settings)[0].revision:
        logger.info("Backbone: %s at revision %s.", settings.backbone, revision)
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

    name, default = settings.backbone.lower(), torchvision_weights(settings.backbone)
    weights = default if settings.weights == "pretrained" else None
    if weights is not None:
        _download(weights, name)
    # What torchvision would otherwise infer from the weights, which a stored model lacks.
    options: dict[str, Any] = {"image_size": settings.image_size} if name.startswith("vit_") else {}
    if name in _WITH_SIDE_HEADS:
        options = {
            "aux_logits": weights is not None,
            "transform_input": True,
            "init_weights": False,
        }
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "auxiliary heads")
            network = models.get_model(name, weights=weights, **options)
    except (AssertionError, ValueError) as error:
        raise _does_not_fit(settings, error) from error
    if name in _WITH_SIDE_HEADS:
        network.aux_logits = False
        network.aux1 = network.aux2 = network.AuxLogits = None
    _remove_head(network)
    return network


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
