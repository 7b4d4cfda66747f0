"""Complete a pretrained model's configuration, so that it alone says how to build the network."""

import re
from pathlib import PurePath
from typing import Any

Config = dict[str, Any]

# Our own entry in a configuration: the network expects its colours as blue, green, red.
TAKES_BGR = "takes_bgr"

# Entries by which a configuration could make a library fetch or run something.
_LOADING_KEYS = (
    *("auto_map", "attn_implementation", "experts_implementation", "quantization_config"),
    *("transformers_weights", "backbone", "use_pretrained_backbone", "use_timm_backbone"),
    *("pretrained", "checkpoint_path", "pretrained_cfg", "pretrained_cfg_overlay"),
)
_GATED = {"mlp_layer": "SwiGLUPacked", "act_layer": "silu"}
# What these pathology models need from `timm.create_model`, and their config.json leaves out.
# A model is known by the last part of its name or folder, and by its architecture.
_PUBLISHED_ARGUMENTS: dict[tuple[str, str], Config] = {
    ("uni", "vit_large_patch16_224"): {"init_values": 1e-5},
    ("uni2h", "vit_giant_patch14_224"): _GATED
    | {"embed_dim": 1536, "depth": 24, "num_heads": 24, "mlp_ratio": 2.66667 * 2}
    | {"init_values": 1e-5, "reg_tokens": 8, "no_embed_class": True},
    ("virchow", "vit_huge_patch14_224"): _GATED,
    ("virchow2", "vit_huge_patch14_224"): _GATED,
}
_CLIP_COLOURS = {
    "mean": [0.48145466, 0.4578275, 0.40821073],
    "std": [0.26862954, 0.26130258, 0.27577711],
}
_PLAIN_CLIP_KEYS = {"image_size", "layers", "width", "head_width", "mlp_ratio", "patch_size"}


def with_published_arguments(config: Config, name: str) -> Config:
    """Add what the model's makers pass in code. The configuration's own entries win."""
    if config.get("model_type") in ("mobilevit", "mobilevitv2"):
        return {TAKES_BGR: True} | config
    key = re.sub(r"[\W_]", "", PurePath(name).name.lower()), str(config.get("architecture"))
    if arguments := _PUBLISHED_ARGUMENTS.get(key):
        return config | {"model_args": arguments | (config.get("model_args") or {})}
    return config


def from_open_clip(config: Config) -> Config:
    """Describe an open_clip model's image encoder, up to its projection, as a timm model."""
    model, pixels = config["model_cfg"], config.get("preprocess_cfg") or {}
    vision = model["vision_cfg"]
    if architecture := vision.get("timm_model_name"):
        arguments = dict(vision.get("timm_model_kwargs") or {})
        if pool := vision.get("timm_pool", "avg"):
            arguments["global_pool"] = pool
        if pool == "avg" and architecture.startswith("vit_"):
            arguments["fc_norm"] = False  # open_clip changes the pooling of a finished network
    elif isinstance(vision.get("layers", 12), int) and vision.keys() <= _PLAIN_CLIP_KEYS:
        architecture, width = "vit_base_patch16_clip_224", vision.get("width", 768)
        arguments = {
            "embed_dim": width,
            "depth": vision.get("layers", 12),
            "num_heads": width // vision.get("head_width", 64),
            "mlp_ratio": vision.get("mlp_ratio", 4.0),
            "patch_size": vision.get("patch_size", 16),
            "act_layer": "quick_gelu" if model.get("quick_gelu") else "gelu",
        }
    else:
        raise ValueError("its open_clip image encoder is neither from timm nor a plain ViT")
    side = vision.get("image_size", 224)
    recipe = {key: pixels.get(key) or default for key, default in _CLIP_COLOURS.items()} | {
        "input_size": [3, side, side] if isinstance(side, int) else [3, *side],
        "fixed_input_size": _default_recipe(architecture).get("fixed_input_size", False),
        "crop_pct": 1.0,
        "crop_mode": "squash" if pixels.get("resize_mode") == "squash" else "center",
        "interpolation": pixels.get("interpolation", "bicubic"),
    }
    return {"architecture": architecture, "model_args": arguments, "pretrained_cfg": recipe}


def timm_recipe(config: Config) -> Config:
    """Return the section of a timm configuration that describes the network's input."""
    if recipe := config.get("pretrained_cfg"):
        return recipe
    if "model_type" not in config:
        return config  # older files have no such section
    # transformers saves none for a model that it built from a configuration.
    return _default_recipe(config["architecture"])


def inert(config: Config) -> Config:
    """Drop the entries by which a library would fetch or run something."""
    return {
        key: inert(value) if isinstance(value, dict) else value
        for key, value in config.items()
        if not key.startswith("_") and key not in _LOADING_KEYS
    }


def _default_recipe(architecture: str) -> Config:
    import timm  # slow to import

    default = timm.models.get_pretrained_cfg(architecture)
    return default.to_dict() if default else {}
