"""The deployed model: its folder, its inputs and its prediction sets."""

from cpjdot.predictor.predictor import Prediction, Predictor

__all__ = ["Prediction", "Predictor"]
