"""Turn a `Predictor` that 0.2.0 pickled into the card and tensors that it would have saved.

That release pickled its objects field by field. Their classes must still be importable, but only
their bare attributes are read here, so today's classes of those names may have other fields.
"""

from collections.abc import Mapping
from typing import Any


class Released:
    """Stands in, under its old name, for a class that such a pickle names and that is gone."""


# What predicting had cached on an `AutoModel`, beside its fields.
_CACHED = ("losses", "chosen", "_split_probabilities", "_places", "_ridges")


def upgrade_predictor(state: Mapping[str, Any]) -> dict[str, Any]:
    """Return the `card` as JSON values, the `tensors` by their stored names, and `trust`.

    Values in `tensors` may still be arrays or numbers.
    """
    sets = vars(state["sets"])
    tensors = {"calibration.seen": sets["calibration_seen"]}
    if "network" in sets:
        network = vars(sets["network"])
        card, trust = network["card"], network["trust"]
        tensors |= network["weights"]
        tensors["calibration.scores"] = sets["calibration_scores"]
        tensors["calibration.labels"] = sets["calibration_labels"]
        if sets["reference_probabilities"] is not None:
            tensors["calibration.probabilities"] = sets["reference_probabilities"]
    else:
        encoders = [vars(encoder) for encoder in sets["encoders"]]
        card, trust = sets["card"], ",".join(encoder["trust"] or "" for encoder in encoders)
        tensors |= _flat(sets["model"], "auto") | _flat(sets["seen"], "seen")
        for at, encoder in enumerate(encoders):
            tensors |= {f"backbones.{at}.{name}": own for name, own in encoder["tensors"].items()}
    return {"card": _plain(card), "tensors": tensors, "trust": trust}


def _is_ours(value: Any) -> bool:
    return type(value).__module__.startswith("cpjdot.")


def _flat(value: Any, name: str) -> dict[str, Any]:
    if _is_ours(value):
        parts = {key: part for key, part in vars(value).items() if key not in _CACHED}
    elif isinstance(value, tuple):
        parts = {str(at): part for at, part in enumerate(value)}
    else:
        return {name: float(value) if isinstance(value, int) else value}
    return {k: v for key, part in parts.items() for k, v in _flat(part, f"{name}.{key}").items()}


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_plain(part) for part in value]
    if isinstance(value, dict):
        return {key: _plain(part) for key, part in value.items()}
    return _plain(vars(value)) if _is_ours(value) else value
