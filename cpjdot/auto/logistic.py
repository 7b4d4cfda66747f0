"""Logistic regression on the source, from which one of the heads starts."""

import warnings
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

# scikit-learn's C, for points of unit length.
INVERSE_PENALTY = 3.0
ITERATIONS = 60
# Shared among the classes, so that the labels can bring back one that the source rules out.
LEAST_PROBABILITY = 3e-3


@dataclass(frozen=True)
class Logistic:
    """`shares` [classes] are the mean probabilities in the target."""

    weights: Tensor
    bias: Tensor
    shares: Tensor

    @classmethod
    def fit(cls, source: Tensor, labels: NDArray[np.int64], target: Tensor, classes: int) -> Self:
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.linear_model import LogisticRegression

        present = np.unique(labels)
        weights, bias = np.zeros((source.shape[1], classes)), np.full(classes, -1e4)
        bias[present] = 0
        if len(present) > 1:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)
                warnings.filterwarnings("ignore", "The number of unique classes")
                found = LogisticRegression(C=INVERSE_PENALTY, max_iter=ITERATIONS)
                found.fit(source.cpu().numpy(), labels)
            fitted = present[-len(found.coef_) :]  # two classes get one set of weights
            weights[:, fitted], bias[fitted] = found.coef_.T, found.intercept_
        matrix, offsets = (torch.from_numpy(part).to(source) for part in (weights, bias))
        shares = _probabilities(target if len(target) else source, matrix, offsets).mean(0)
        return cls(matrix, offsets, shares)

    def __call__(self, points: Tensor) -> Tensor:
        return _probabilities(points, self.weights, self.bias)


def _probabilities(points: Tensor, weights: Tensor, bias: Tensor) -> Tensor:
    return torch.addmm(bias, points, weights).softmax(1) + LEAST_PROBABILITY / len(bias)
