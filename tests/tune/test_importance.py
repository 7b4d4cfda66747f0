import numpy as np

from tune.importance import dependence_p_value, importances
from tune.space import Choices, Range, Space
from tune.trials import Trial

SPACE = Space("s", {"a": Range(0.0, 1.0), "b": Range(0.0, 1.0), "c": Choices(("x", "y", "z"))})


def sweep(seed, effect):
    """Twenty trials with noise of deviation 1, whose best `a` is in the middle of its range."""
    generator = np.random.default_rng(seed)
    points = [
        {"a": generator.random(), "b": generator.random(), "c": "xyz"[generator.integers(3)]}
        for _ in range(20)
    ]
    return points, generator.normal(size=20) + [effect * (2 * p["a"] - 1) ** 2 for p in points]


def test_noise_is_seldom_taken_for_an_effect_and_a_clear_effect_is_found():
    def rate(effect, sweeps):
        return np.mean(
            [dependence_p_value(SPACE, *sweep(s, effect)) <= 0.05 for s in range(sweeps)]
        )

    assert rate(0, 100) <= 0.1 and rate(6, 20) >= 0.85


def test_importances_are_shown_only_beyond_noise():
    def shares(effect, noise=0):
        trials = [
            Trial(at, "COMPLETE", point, [{"validation/set_size": value}])
            for at, (point, value) in enumerate(zip(*sweep(0, effect), strict=True))
        ]
        return importances(SPACE, trials, "set_size", noise)

    assert shares(0) == shares(20, noise=10) == {}
    assert next(iter(shares(20))) == "a"
