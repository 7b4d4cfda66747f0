"""timm and Hugging Face networks, without their classifiers. No code of a model's own is run."""

import inspect
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from cpjdot.errors import InputError
from cpjdot.files.hub import OWN_FACTORY, library, snapshot
from cpjdot.files.hub_configs import TAKES_BGR, inert
from cpjdot.models.timm_networks import timm_network
from cpjdot.settings.model import ModelSettings

LONGEST_CAUSE = 300


def hub_network(settings: ModelSettings, config: dict[str, Any] | None = None) -> nn.Module:
    """With a stored `config`, the network has random weights and needs neither files nor hub."""
    folder = None
    if config is None:
        model = snapshot(settings.backbone, settings.revision)
        config = model.config
        if settings.weights == "pretrained":
            model.fetch_weights()
            folder = str(model.folder)
    build = timm_network if library(config) == "timm" else _from_transformers
    try:
        return build(config, folder, settings.image_size)
    except Exception as error:  # the libraries raise many types
        # Torch says what does not fit only on the line after a colon.
        cause = re.sub(r":\s*\n\s*", ": ", str(error).strip(), count=1).partition("\n")[0]
        remedy = f"Check that its files are whole and that {library(config)} is up to date."
        if library(config) == "timm":
            remedy += (
                " If its model card gives timm.create_model more arguments, put them under "
                '"model_args" in the config.json of a local copy.'
            )
        raise InputError(
            f"{library(config)} cannot build the backbone {settings.backbone}: "
            f"{cause[:LONGEST_CAUSE].rstrip('.') or type(error).__name__}. {remedy} {OWN_FACTORY}"
        ) from error


def _from_transformers(config: dict[str, Any], folder: str | None, side: int) -> nn.Module:
    from transformers import CONFIG_MAPPING, AutoModel

    if config["model_type"] not in CONFIG_MAPPING:
        own_code = ", and a model's own code is never run" if "auto_map" in config else ""
        raise ValueError(f"it has no model type {config['model_type']}{own_code}")
    with _quiet():
        typed = CONFIG_MAPPING[config["model_type"]].from_dict(inert(config))
        if hasattr(typed, "mask_ratio"):  # a masked autoencoder would hide most of each image
            typed.mask_ratio = 0.0
        options: dict[str, Any] = {"trust_remote_code": False, "dtype": torch.float32}
        takes_bgr = config.get(TAKES_BGR, False)
        if folder is None:
            return Pooled(AutoModel.from_config(typed, **options), side, takes_bgr=takes_bgr)
        model, loading = AutoModel.from_pretrained(
            folder, config=typed, output_loading_info=True, ignore_mismatched_sizes=True, **options
        )
    pooled = Pooled(model, side, takes_bgr=takes_bgr)
    # Only the image encoder counts: a classifier made from CLIP has no text encoder. BEiT's pooler
    # is a normalisation that only fine-tuning adds, and that starts with no random value.
    prefix = "" if pooled.model is model else "vision_model."
    used = {prefix + name for name in pooled.model.state_dict() if "pooler.layernorm" not in name}
    if lacking := sorted(used & set(loading["missing_keys"])):
        raise ValueError(f"its weights lack {len(lacking)} tensors, such as {lacking[0]}")
    if unfit := sorted(used & {name for name, *_ in loading["mismatched_keys"]}):
        raise ValueError(f"{len(unfit)} of its tensors have another shape, such as {unfit[0]}")
    return pooled


class Pooled(nn.Module):
    """A transformers model's image encoder, pooled as its own classifier would take it."""

    channels: Tensor | None

    def __init__(self, model: Any, side: int, *, takes_bgr: bool = False) -> None:
        super().__init__()
        self.model = encoder = getattr(model, "vision_model", model)  # CLIP and its kin
        arguments = inspect.signature(encoder.forward).parameters
        if "pixel_values" not in arguments:
            raise ValueError("it does not take images")
        if "spatial_shapes" in arguments:
            raise ValueError("it takes lists of patches (NaFlex), so take a variant of fixed size")
        self.register_buffer("channels", torch.tensor([2, 1, 0]) if takes_bgr else None)
        # The classifiers of CLIP and SigLIP read the mean patch, and leave the pooler untrained.
        classifies = any("ImageClassification" in name for name in model.config.architectures or ())
        self.first_patch = None
        if classifies and encoder is not model:
            self.first_patch = int(hasattr(encoder.embeddings, "class_embedding"))
        # ViT's classifier reads the class token, and leaves this extra layer untrained.
        if hasattr(getattr(encoder, "pooler", None), "dense"):
            encoder.pooler = None
        self.has_class_token = any("cls_token" in name for name, _ in encoder.named_parameters())
        resized = getattr(encoder.config, "image_size", side) != side
        stretching = "interpolate_pos_encoding"
        self.options = {stretching: True} if resized and stretching in arguments else {}

    def forward(self, images: Tensor) -> Tensor:
        if self.channels is not None:
            images = images[:, self.channels]
        output = self.model(pixel_values=images, **self.options)
        if self.first_patch is not None:
            return output.last_hidden_state[:, self.first_patch :].mean(1)
        if (pooled := getattr(output, "pooler_output", None)) is not None:
            return pooled.flatten(1)
        states = output.last_hidden_state
        if states.ndim == 4:
            return states
        return states[:, 0] if self.has_class_token else states.mean(1)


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
