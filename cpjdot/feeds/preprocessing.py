"""The form of input that a backbone was trained on, which fills the settings left at "auto"."""

import difflib
import logging
import re
from functools import cache
from typing import Any

from PIL import Image
from pydantic import ValidationError

from cpjdot.data.images.levels import Levels
from cpjdot.errors import InputError
from cpjdot.files.hub import OWN_FACTORY, PROCESSOR_CONFIGS, Snapshot, library, snapshot
from cpjdot.files.hub_configs import TAKES_BGR, timm_recipe
from cpjdot.settings.by_input import AUTO
from cpjdot.settings.model import INPUT_FIELDS, ModelSettings

logger = logging.getLogger(__name__)

# For a factory, and for whatever a configuration leaves out.
IMAGENET = {
    "image_size": 224,
    "crop_fraction": 0.875,
    "mean": (0.485, 0.456, 0.406),
    "std": (0.229, 0.224, 0.225),
    "resize": "stretch",
    "interpolation": "bilinear",
}


def completed(settings: ModelSettings, levels: Levels | None = None) -> ModelSettings:
    """The settings with a value for each of `INPUT_FIELDS`, and with the data set's `levels`.

    Settings that are complete already, as a saved model's are, need no file and no library.
    """
    values = settings.model_dump()
    if levels is not None and settings.white_level == AUTO:
        values["black_level"], values["white_level"] = levels
    if wanted := [key for key in INPUT_FIELDS if values[key] == AUTO]:
        own = IMAGENET | _own(settings)
        values |= {key: own[key] for key in wanted}
    try:
        return ModelSettings.model_validate(values)
    except ValidationError as error:
        key = str(error.errors()[0]["loc"][0])
        raise InputError(
            f"The backbone {settings.backbone} asks for model.{key}={values[key]}, which cannot "
            "apply to RGB images here. Set it yourself, or choose another model.backbone."
        ) from None


def torchvision_weights(backbone: str) -> Any:
    """The record of a torchvision classifier's default weights. Nothing is downloaded."""
    from torchvision import models  # slow to import, and other backbones may not need it

    name, known = backbone.lower(), models.list_models(models)
    if name not in known:
        closest = " or ".join(difflib.get_close_matches(name, known, n=2) or ["resnet18"])
        raise InputError(
            f"torchvision has no classifier named {backbone}. Set model.backbone to a name such "
            f"as {closest}, to a timm or Hugging Face name such as timm/resnet18.a1_in1k, to a "
            f"folder as in ./{backbone}, or to module:factory."
        )
    return models.get_model_weights(name).DEFAULT


def _own(settings: ModelSettings) -> dict[str, Any]:
    if settings.has_factory:
        return {}
    if not settings.from_hub:
        transform = torchvision_weights(settings.backbone).transforms()
        side = transform.crop_size[0]
        return {
            "image_size": side,
            "crop_fraction": min(side / transform.resize_size[0], 1),
            "mean": transform.mean,
            "std": transform.std,
        }
    model = snapshot(settings.backbone, settings.revision)
    return _of_timm(model.config) if library(model.config) == "timm" else _of_transformers(model)


def _of_timm(config: dict[str, Any]) -> dict[str, Any]:
    recipe = timm_recipe(config)
    return {
        **{key: _per_channel(recipe[key]) for key in ("mean", "std") if key in recipe},
        "image_size": min(recipe.get("input_size", (3, 224, 224))[1:]),
        "crop_fraction": min(recipe.get("crop_pct") or 0.875, 1),
        "resize": "crop" if recipe.get("crop_mode", "center") == "center" else "stretch",
        "interpolation": "bilinear" if recipe.get("interpolation") == "bilinear" else "bicubic",
    }


@cache
def _of_transformers(model: Snapshot) -> dict[str, Any]:
    model.fetch_first(PROCESSOR_CONFIGS)
    if not any((model.folder / file).exists() for file in PROCESSOR_CONFIGS):
        logger.warning(
            "%s has no %s, so ImageNet's normalisation is assumed. Save the image processor "
            "beside the model, or set model.mean and model.std.",
            *(model.name, PROCESSOR_CONFIGS[0]),
        )
        side = model.config.get("image_size")
        return {"image_size": side} if isinstance(side, int) else {}

    from transformers import AutoImageProcessor

    try:
        processor = AutoImageProcessor.from_pretrained(model.folder, trust_remote_code=False)
        recipe = processor.to_dict()
        if bool(recipe.get("do_flip_channel_order")) != model.config.get(TAKES_BGR, False):
            raise ValueError("it orders the colours otherwise than is usual for its model type")
        return _geometry(recipe) | _normalisation(recipe)
    except Exception as error:  # the library raises many types
        cause = re.split(r"\.\s|\n", str(error))[0]
        raise InputError(
            f"Cannot follow the image processor of {model.name} ({cause}), and a model's own "
            "code is never run. Update transformers, choose another image model, or set "
            f"{', '.join(f'model.{key}' for key in INPUT_FIELDS)}. {OWN_FACTORY}"
        ) from None


def _geometry(recipe: dict[str, Any]) -> dict[str, Any]:
    if not recipe.get("size"):
        raise ValueError("it gives images no fixed size, as in NaFlex, so take a variant with one")
    size = dict(recipe["size"])
    keeps_shape = bool(size.get("shortest_edge"))
    side = resized = size.get("shortest_edge") or min(size["height"], size["width"])
    if share := recipe.get("crop_pct"):  # ConvNeXt's rule, which crops only below 384 pixels
        keeps_shape = side < 384
        resized = int(side / share) if keeps_shape else side
    elif recipe.get("do_center_crop"):
        side = dict(recipe["crop_size"])["height"]
    is_bilinear = recipe.get("resample") == Image.Resampling.BILINEAR
    return {
        "image_size": side,
        "crop_fraction": min(side / resized, 1),
        "resize": "crop" if keeps_shape else "stretch",
        "interpolation": "bilinear" if is_bilinear else "bicubic",
    }


def _normalisation(recipe: dict[str, Any]) -> dict[str, Any]:
    """Mean and deviation for pixels in [0, 1], whatever range the processor scales them to."""
    white = round(255 * (recipe["rescale_factor"] if recipe.get("do_rescale") else 1), 9)
    mean, std = [0.0] * 3, [1.0] * 3
    if recipe.get("do_normalize"):
        mean, std = _per_channel(recipe["image_mean"]), _per_channel(recipe["image_std"])
    # EfficientNet's processor may also subtract 1 first, and divide by the deviation once more.
    if recipe.get("do_rescale") and recipe.get("rescale_offset"):
        mean = [value + 1 for value in mean]
    if recipe.get("include_top"):
        std = [a * b for a, b in zip(std, _per_channel(recipe["image_std"]), strict=True)]
    return {"mean": [value / white for value in mean], "std": [value / white for value in std]}


def _per_channel(values: Any) -> list[float]:
    values = [values] if isinstance(values, int | float) else list(values)
    return values * 3 if len(values) == 1 else values
