"""Small conformal prediction sets on a new domain, trained with optimal transport."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cpjdot.errors import DivergedError, InputError

if TYPE_CHECKING:
    from cpjdot.estimator import SetClassifier, predict_set
    from cpjdot.predictor import Predictor

__all__ = ["DivergedError", "InputError", "Predictor", "SetClassifier", "predict_set"]

# These import torch, which would cost every command's --help seconds.
_ON_FIRST_USE = {
    "Predictor": "cpjdot.predictor",
    "SetClassifier": "cpjdot.estimator",
    "predict_set": "cpjdot.estimator",
}


def __getattr__(name: str) -> Any:
    if name not in _ON_FIRST_USE:
        raise AttributeError(f"module 'cpjdot' has no attribute {name!r}")
    return getattr(import_module(_ON_FIRST_USE[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
