"""`--config auto` as a scikit-learn estimator."""

from cpjdot.estimator.classifier import SetClassifier

__all__ = ["SetClassifier"]
