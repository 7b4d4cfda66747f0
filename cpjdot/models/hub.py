"""timm and Hugging Face networks, without their classifiers. No code of a model's own is run."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor, nn

from cpjdot.errors import InputError
from cpjdot.files.hub import library, snapshot
from cpjdot.settings.model import ModelSettings

# Entries by which a configuration could make a library fetch or run something.
_LOADING_KEYS = (
    *("auto_map", "attn_implementation", "experts_implementation", "quantization_config"),
    *("transformers_weights", "backbone", "use_pretrained_backbone", "use_timm_backbone"),
    *("pretrained", "checkpoint_path", "pretrained_cfg", "pretrained_cfg_overlay"),
)


def hub_network(settings: ModelSettings, config: dict[str, Any] | None = None) -> nn.Module:
    """With a stored `config`, the network has random weights and needs neither files nor hub."""
    folder = None
    if config is None:
        model = snapshot(settings.backbone, settings.revision)
        config = model.config
        if settings.weights == "pretrained":
            model.fetch_weights()
            folder = str(model.folder)
    build = _from_timm if library(config) == "timm" else _from_transformers
    try:
        return build(config, folder, settings.image_size)
    except Exception as error:  # the libraries raise many types
        cause = str(error).strip().partition("\n")[0].rstrip(".") or type(error).__name__
        raise InputError(
            f"{library(config)} cannot build the backbone {settings.backbone}: {cause}. Check that "
            f"its files are whole and that {library(config)} is up to date, or choose another "
            "image model."
        ) from error


def _from_timm(config: dict[str, Any], folder: str | None, side: int) -> nn.Module:
    import timm

    name, recipe = config["architecture"], config.get("pretrained_cfg", config)
    if name not in timm.list_models():  # create_model would also follow an address
        raise ValueError(f"it has no architecture {name}")
    options: dict[str, Any] = _inert(config.get("model_args", {})) | {"num_classes": 0}
    if recipe.get("fixed_input_size"):
        options["img_size"] = side
    if config.get("global_pool"):
        options.setdefault("global_pool", config["global_pool"])
    if folder is not None:
        return timm.create_model(f"local-dir:{folder}", pretrained=True, **options)
    # Some architectures are built differently under each tag.
    tagged = f"{name}.{recipe.get('tag')}"
    return timm.create_model(tagged if tagged in timm.list_pretrained() else name, **options)


def _from_transformers(config: dict[str, Any], folder: str | None, side: int) -> nn.Module:
    import torch
    from transformers import CONFIG_MAPPING, AutoModel

    if config["model_type"] not in CONFIG_MAPPING:
        own_code = ", and a model's own code is never run" if "auto_map" in config else ""
        raise ValueError(f"it has no model type {config['model_type']}{own_code}")
    with _quiet():
        typed = CONFIG_MAPPING[config["model_type"]].from_dict(_inert(config))
        if hasattr(typed, "mask_ratio"):  # a masked autoencoder would hide most of each image
            typed.mask_ratio = 0.0
        options: dict[str, Any] = {"trust_remote_code": False, "dtype": torch.float32}
        if folder is None:
            return Pooled(AutoModel.from_config(typed, **options), side)
        model, loading = AutoModel.from_pretrained(
            folder, config=typed, output_loading_info=True, **options
        )
    pooled = Pooled(model, side)
    if lacking := sorted(set(loading["missing_keys"]) & set(model.state_dict())):
        raise ValueError(f"its weights lack {len(lacking)} tensors, such as {lacking[0]}")
    return pooled


class Pooled(nn.Module):
    """A transformers model's image encoder, pooled as its own classifier would take it."""

    def __init__(self, model: Any, side: int) -> None:
        super().__init__()
        self.model = encoder = getattr(model, "vision_model", model)  # CLIP and its kin
        arguments = inspect.signature(encoder.forward).parameters
        if "pixel_values" not in arguments:
            raise ValueError("it does not take images")
        # ViT's classifier reads the class token, and leaves this extra layer untrained.
        if hasattr(getattr(encoder, "pooler", None), "dense"):
            encoder.pooler = None
        self.has_class_token = any("cls_token" in name for name, _ in encoder.named_parameters())
        resized = getattr(encoder.config, "image_size", side) != side
        stretching = "interpolate_pos_encoding"
        self.options = {stretching: True} if resized and stretching in arguments else {}

    def forward(self, images: Tensor) -> Tensor:
        output = self.model(pixel_values=images, **self.options)
        if (pooled := getattr(output, "pooler_output", None)) is not None:
            return pooled.flatten(1)
        states = output.last_hidden_state
        if states.ndim == 4:
            return states
        return states[:, 0] if self.has_class_token else states.mean(1)


def _inert(config: dict[str, Any]) -> dict[str, Any]:
    return {
        key: _inert(value) if isinstance(value, dict) else value
        for key, value in config.items()
        if not key.startswith("_") and key not in _LOADING_KEYS
    }


@contextmanager
def _quiet() -> Iterator[None]:
    """transformers lists the classifier's weights as unexpected, and draws a bar for a moment."""
    from transformers.utils import logging

    verbosity, bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(verbosity)
        if bars:
            logging.enable_progress_bar()
