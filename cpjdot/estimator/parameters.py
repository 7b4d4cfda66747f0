"""The estimator's parameters, as the settings that a command would be given."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cpjdot.errors import InputError
from cpjdot.settings import Settings, flatten
from cpjdot.settings.loading import load_settings

# The others are about files, or about a split that `sample_domain` makes here.
DATA_SETTINGS = {
    f"data.{name}"
    for name in (
        *("feature_columns", "categorical", "side_columns", "group_by", "group_copies"),
        *("class_map", "target_class_map", "max_classes", "class_groups", "conflicts"),
        *("skip_unreadable", "split_seed"),
    )
}


def as_settings(alpha: Any, protect: Any, further: Any, random_state: Any) -> Settings:
    """Check the parameters, and apply them to `--config auto`."""
    if not isinstance(further, Mapping | None):
        raise InputError("settings needs a dict, such as {'eval.calibration': 'class'}.")
    changes = flatten(further or {})
    for key, use in {"eval.alpha": "alpha", "seed": "random_state"}.items():
        if key in changes:
            raise InputError(f"Give {key} as SetClassifier({use}=…), and not in settings.")
    if unused := [k for k in changes if k.startswith("data.") and k not in DATA_SETTINGS]:
        raise InputError(
            f"{unused[0]} is for reading files, and SetClassifier would ignore it. Prepare X "
            "and y beforehand, and give related rows to fit as groups."
        )
    own: dict[str, Any] = {"eval.alpha": alpha, "seed": _seed(random_state)}
    if protect is not None:
        if "eval.protect" in changes:
            raise InputError("Give the classes as SetClassifier(protect=…), and not twice.")
        own["eval.protect"] = protect
    settings = load_settings("auto", changes | own)
    if settings.method.name != "auto" or not settings.model.frozen:
        raise InputError(
            "SetClassifier runs the method auto on the rows given to fit, with a frozen "
            "backbone. For other methods, files or fine-tuning, use `cpjdot train`."
        )
    return settings


def _seed(state: Any) -> Any:
    """Draw the seed from a generator, as scikit-learn's estimators do. None stands for 0."""
    if isinstance(state, np.random.RandomState | np.random.Generator):
        return int.from_bytes(state.bytes(3))
    return state or 0
