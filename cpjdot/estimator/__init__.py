"""`--config auto` as a scikit-learn estimator."""

from cpjdot.estimator.classifier import SetClassifier
from cpjdot.estimator.neighbours import predict_set

__all__ = ["SetClassifier", "predict_set"]
