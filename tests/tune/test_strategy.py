"""Proposals and pruning, on trials whose figures come from a formula."""

import math

from tune.space import Range, Space
from tune.strategy import Strategy
from tune.trials import Trial

SPACE = Space("test", {"rate": Range(0.0, 1.0)})


def trial(number, rate, state="COMPLETE", reports=6):
    history = [{"validation/set_size": 1 / at + abs(rate - 0.3)} for at in range(1, reports + 1)]
    return Trial(number, state, {"rate": rate}, history)


def proposals(trials):
    return [Strategy(seed).propose(SPACE, trials)["rate"] for seed in range(30)]


def test_the_sampler_keeps_away_from_where_trials_diverged():
    fine = [trial(n, rate) for n, rate in enumerate((0.0, 0.05, 0.1, 0.15, 0.2, 0.25, 0.28, 0.3))]
    failed = [trial(8 + n, 0.35 + n / 20, "FAIL", reports=0) for n in range(13)]
    assert sum(rate > 0.34 for rate in proposals(fine)) >= 15
    assert sum(rate > 0.34 for rate in proposals(fine + failed)) <= 3


def test_trials_that_run_together_guide_and_prune_by_their_reports_so_far():
    running = [trial(n, n / 15, "RUNNING", reports=2) for n in range(16)]
    silent = [trial(n, n / 15, "RUNNING", reports=0) for n in range(16)]
    guided, blind = (
        math.fsum(abs(rate - 0.3) for rate in proposals(trials)) for trials in (running, silent)
    )
    assert guided < blind / 2
    pruned = [n for n in range(16) if Strategy().should_prune(SPACE, running, n, reports=6)]
    assert pruned == list(range(9, 16))  # but not trial 0, which is as weak as trial 9
    assert not Strategy().should_prune(SPACE, [*silent[:15], running[15]], 15, reports=6)


def test_a_search_that_cannot_be_guided_says_so():
    assert "16 of the 20 trials" in Strategy().warning(total=20, concurrent=16)
    assert "20 of the 20 trials" in Strategy().warning(total=20, concurrent=96)
    assert Strategy().warning(total=20, concurrent=8) is None
    assert Strategy().warning(total=200, concurrent=16) is None
