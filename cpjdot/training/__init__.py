"""The one training loop, with its optimiser and its checkpoint."""

from cpjdot.training.loop import Trained, train

__all__ = ["Trained", "train"]
