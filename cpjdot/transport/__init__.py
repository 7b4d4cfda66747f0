"""Optimal transport between minibatches, and between the classes and a whole pool."""
