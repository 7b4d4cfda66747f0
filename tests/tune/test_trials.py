import pytest

from cpjdot.errors import InputError
from tune.jobs import SweepError
from tune.trials import Trial, fail_alike, front, picked, winner

BOTH = ("set_size", "conflict_rate")


def trial(number, state="COMPLETE", cause=None, **metrics):
    history = [{f"validation/{name}": value for name, value in metrics.items()}]
    return Trial(number, state, {}, history, cause)


def test_the_earliest_of_the_best_complete_trials_wins():
    trials = [trial(0, set_size=3), trial(1, "PRUNED", set_size=1)]
    trials += [trial(2, set_size=2), trial(3, set_size=2), trial(4, "WAITING", set_size=1)]
    assert winner(trials, ["set_size"]).number == 2


def test_accuracy_is_maximised():
    assert winner([trial(0, accuracy=0.6), trial(1, accuracy=0.7)], ["accuracy"]).number == 1


def test_the_default_point_of_a_front_pays_at_most_a_tenth_in_size():
    points = [(2.0, 0.5), (2.1, 0.6), (2.19, 0.3), (2.21, 0.1), (2.0, 0.4), (3.0, 0.1)]
    trials = [trial(n, set_size=size, conflict_rate=rate) for n, (size, rate) in enumerate(points)]
    assert [point.number for point in front(trials, BOTH)] == [4, 2, 3]
    assert winner(trials, BOTH).number == 2


def test_no_complete_trial_is_an_error_with_its_cause():
    with pytest.raises(SweepError, match=r"None of the 1 trials.*boom"):
        winner([trial(0, "FAIL", "RuntimeError: boom")], ["set_size"])


@pytest.mark.parametrize(("number", "why"), [(1, "pruned"), (2, "never run"), (-1, "never run")])
def test_only_a_complete_trial_can_be_picked(number, why):
    trials = [trial(0, set_size=3), trial(1, "PRUNED", set_size=4)]
    with pytest.raises(InputError, match=f"was {why}. Best: 0"):
        picked(trials, number, ["set_size"])


def test_failures_are_alike_whatever_their_numbers():
    diverged = [
        trial(0, "FAIL", "DivergedError: loss/source averaged nan by step 20."),
        trial(1, "FAIL", "DivergedError: loss/source averaged 4.1e+16 by step 100."),
    ]
    assert fail_alike(diverged)
    assert not fail_alike([*diverged, trial(2, "FAIL", "OutOfMemoryError: 2 GiB")])
