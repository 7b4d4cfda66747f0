"""How a table's features were made from images, so that unlike features are not mixed."""

import json
from collections.abc import Mapping
from pathlib import PureWindowsPath
from typing import Any

from cpjdot.compat.settings import upgrade_section
from cpjdot.settings.by_input import AUTO
from cpjdot.settings.model import FEATURE_FIELDS, ModelSettings

# Parquet metadata: the `model` settings behind the features, and a hash of the backbone's tensors.
MODEL_KEY, WEIGHTS_KEY = b"cpjdot.embedding", b"cpjdot.embedding.weights"

Provenance = Mapping[str, Any]


def read_provenance(metadata: Mapping[bytes, bytes]) -> Provenance | None:
    """None for a table that does not say."""
    try:
        stored = upgrade_section("model", json.loads(metadata[MODEL_KEY]))
        settings = ModelSettings.model_validate(stored)
    except (KeyError, ValueError, AttributeError):
        return None
    digest = metadata.get(WEIGHTS_KEY, b"").decode(errors="replace")
    return {**preprocessing(settings), "weights": settings.weights, "digest": digest}


def preprocessing(settings: ModelSettings) -> Provenance:
    """All that the settings alone tell: a path does not identify weights."""
    values = settings.model_dump(mode="json", include=set(FEATURE_FIELDS))
    if settings.has_factory:
        return values
    # A model's folder may have moved.
    name = PureWindowsPath(settings.backbone).name
    return values | {"backbone": name.lower()}


def differences(one: Provenance | None, other: Provenance | None) -> list[str]:
    """The settings in which the two are known to differ, each with both values."""
    if one is None or other is None:
        return []
    # What is still "auto" had no effect, as a white level has none on 8-bit images.
    keys = [key for key in FEATURE_FIELDS if AUTO != one[key] != other[key] != AUTO]
    if one.get("digest") and other.get("digest"):
        same_weights = one["digest"] == other["digest"]
    else:  # Either kind of slash parts a Windows path.
        names = {
            PureWindowsPath(side["weights"]).name for side in (one, other) if "weights" in side
        }
        same_weights = len(names) < 2
    found = [f"model.{key} ({one[key]} and {other[key]})" for key in keys]
    if not same_weights and "backbone" not in keys:
        found.append(f"the content of model.weights ({one['weights']} and {other['weights']})")
    return found
