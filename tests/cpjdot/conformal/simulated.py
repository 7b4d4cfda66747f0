"""Predictions of a made-up model, whose rows are independent draws."""

import numpy as np

from cpjdot.data.predictions import Predictions


def simulated(rows, classes=5, *, signal=2.0, scale=1.0, prior=None, seed=0, **fields):
    """The true class's logit is raised by `signal`, which is one number or one per class."""
    generator = np.random.default_rng(seed)
    labels = generator.choice(classes, rows, p=prior)
    logits = generator.normal(size=(rows, classes))
    logits[np.arange(rows), labels] += np.broadcast_to(signal, classes)[labels]
    names = tuple(f"c{label}" for label in range(classes))
    return Predictions(names, scale * logits, labels, **fields)


def halves(classes):
    """Even classes conflict with odd ones."""
    parity = np.arange(classes) % 2
    return parity[:, None] != parity
