"""Optimal transport between minibatches: costs and solvers."""
