import numpy as np

from cpjdot.feeds.moments import moments


def test_moments_are_those_of_the_joined_tables(monkeypatch):
    monkeypatch.setattr("cpjdot.feeds.moments.CHUNK_VALUES", 20)
    table = np.random.default_rng(0).normal([0, 1e6, 0.1], [1, 1, 0], (50, 3)).astype("float32")
    mean, variance = moments([table[:0], table[:9], table[9:]])
    np.testing.assert_allclose(mean, table.mean(0, dtype="float64"), rtol=1e-12)
    np.testing.assert_allclose(variance, table.var(0, dtype="float64"), rtol=1e-9, atol=0)
