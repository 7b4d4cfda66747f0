"""How what the first release stored keeps its meaning, although defaults have moved on.

A change of behaviour goes behind a setting, and the setting into `LATER`. Whatever was stored
without that setting then gets the value under which the code does what it did then.
"""

import logging
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from cpjdot.errors import InputError
from cpjdot.settings import Settings
from cpjdot.settings.methods import MINIBATCH_DEFAULTS

logger = logging.getLogger(__name__)

VERSION_KEY, VERSION = "format_version", 2


class Later(NamedTuple):
    """A setting that is new or has a new default, its JSON value as released, and its methods."""

    key: str
    as_released: Any
    methods: tuple[str, ...] = ()  # none means all


LATER: list[Later] = [
    # data
    Later("data.heldout_draw", "after_shots"),
    Later("data.group_by", "group"),
    Later("data.group_copies", False),
    Later("data.categorical", []),
    Later("data.file_column", "path"),
    Later("data.label_column", "label"),
    Later("data.skip_masks", False),
    # model
    Later("model.affine_bottleneck", False),
    Later("model.image_size", 224),
    Later("model.crop_fraction", 0.875),
    Later("model.mean", [0.485, 0.456, 0.406]),
    Later("model.std", [0.229, 0.224, 0.225]),
    Later("model.white_level", "format"),
    Later("model.precision", "float32"),
    # train
    # method
    *(Later(f"method.{k}", value, ("cpjdot-plus",)) for k, value in MINIBATCH_DEFAULTS.items()),
    # eval
    Later("eval.pictures", 0),
    Later("eval.confidence", None),
]

# The first release wrote no version into its settings files, but it wrote all of these keys.
_RELEASED_NAMES = {
    "data": "source target unlabeled root lists encoding feature_columns skip_unreadable shots "
    "validation_fraction heldout_fraction split_seed heldout_seed class_groups conflicts",
    "model": "hidden standardize backbone weights frozen image_size crop_fraction mean std "
    "batch_norm",
    "train": "steps batch_size learning_rate backbone_rate_factor rate_decay momentum weight_decay "
    "feature_dropout feature_noise reports workers mixed_precision",
    "method": "name",
    "eval": "alpha extra_alphas score randomized never_empty raps_penalty raps_free_ranks "
    "saps_weight conflict_penalty calibration temperature per_group repeats",
}
RELEASED_KEYS = frozenset(
    f"{section}.{name}" for section, names in _RELEASED_NAMES.items() for name in names.split()
) | {"seed"}


def as_released(method: str | None = None) -> dict[str, Any]:
    """The values under which a method behaves as released. Without one, those that all share."""
    return {key: value for key, value, methods in LATER if not methods or method in methods}


def completed(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Stored dotted settings, with the later ones that their sections lack, as released."""
    sections = {key.partition(".")[0] for key in stored}
    later = as_released(stored.get("method.name"))
    return {k: v for k, v in later.items() if k.partition(".")[0] in sections} | dict(stored)


def completed_section(section: str, stored: Mapping[str, Any]) -> dict[str, Any]:
    """`completed`, for one section that was stored on its own."""
    dotted = completed({f"{section}.{name}": value for name, value in stored.items()})
    return {key.partition(".")[2]: value for key, value in dotted.items()}


def of_file(values: Mapping[str, Any], file: Path) -> dict[str, Any]:
    """The dotted settings that a file stands for. One written by hand gets today's defaults."""
    values = dict(values)
    version = values.pop(VERSION_KEY, 1 if values.keys() >= RELEASED_KEYS else VERSION)
    if type(version) is not int or not 1 <= version <= VERSION:
        raise InputError(
            f"{file} has {VERSION_KEY} {version!r}, and this release reads 1 to {VERSION}. "
            "Upgrade cpjdot, or correct that line."
        )
    if version == VERSION:
        return values
    return as_released(values.get("method.name", Settings().method.name)) | values


def adopt(settings: Settings, stored: Mapping[str, Any], given: Collection[str] = ()) -> Settings:
    """The settings with which the job that `stored` its own goes on under its first command.

    A later setting returns to its value as released if the job ran so, unless the user asks for
    another: on the command line (`given`), or by moving a stored setting off its default.
    Comparing the result with `completed(stored)` shows what the user did change.
    """
    if stored.get("method.name", settings.method.name) != settings.method.name:
        return settings
    ran, values = completed(stored), settings.flat()
    defaults = Settings().override({"method.name": settings.method.name}).flat()
    kept = {
        key: value
        for key, value in as_released(stored.get("method.name")).items()
        if key in ran and key not in given and ran[key] == value != values[key]
        if key not in stored or values[key] == defaults[key]
    }
    if not kept:
        return settings
    logger.info("Going on as the job began: %s.", ", ".join(f"{k}={v}" for k, v in kept.items()))
    return settings.override(values | kept)  # or naming a recipe would move its defaults too
