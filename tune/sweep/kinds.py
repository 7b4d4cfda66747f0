"""The kinds of search: what a trial does, how points are drawn, and what becomes of the trials."""

from cpjdot.auto.tuning import tune_view
from tune.strategy import Strategy
from tune.sweep.every_trial import BlindStrategy, EveryTrial, auto_trial
from tune.sweep.launch import SearchKind, Sweep
from tune.sweep.retraining import Retraining
from tune.sweep.tuned_views import TunedViews
from tune.worker import train_trial


def search_kind(sweep: Sweep, *, prune: bool, seeds: int) -> SearchKind:
    """Choose the kind that the sweep's protocol allows. The keywords are the command's flags."""
    protocol, seed = sweep.settings.protocol, sweep.settings.seed
    if protocol.search_may_choose:
        strategy = Strategy(seed, prune=prune)
        return SearchKind(
            train_trial, protocol.for_representation, strategy, Retraining(sweep, seeds)
        )
    if sweep.space.tunes_views:
        views = TunedViews(sweep)
        strategy = Strategy(seed, prune=prune)
        return SearchKind(tune_view, protocol.for_representation, strategy, views, views.keep)
    # These trials report on the calibration rows, which is safe only because they are drawn blind.
    return SearchKind(
        auto_trial, lambda task: task.without_heldout(), BlindStrategy(seed), EveryTrial(sweep)
    )
