"""The deployed model: its folder, its inputs and its prediction sets."""

from cpjdot.predictor.prediction import Prediction
from cpjdot.predictor.predictor import Predictor

__all__ = ["Prediction", "Predictor"]
