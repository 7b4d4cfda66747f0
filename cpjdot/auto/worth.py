"""What each view was worth, as far as the labels can tell. These figures choose nothing."""

from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpjdot.auto.model import AutoModel
from cpjdot.conformal.full import Score

RESAMPLES = 200


def view_worth(
    model: AutoModel, alpha: float, drawn: NDArray[np.bool_], tuned: Collection[str] = ()
) -> dict[str, Any]:
    """Estimate set sizes from the calibration rows that were `drawn` at random, each left out.

    Returns `views`, with each one's `name`, `weight` and `set_size` when it is used alone, and the
    `set_size` of them all. With `tuned` views, `gain` compares that with the model that lacks them.
    """
    every = list(range(len(model.views)))
    together = _resampled_sizes(model, alpha, drawn)
    views = [
        {"name": view.name, "weight": float(weight), "set_size": float(sizes.mean())}
        for at, view, weight in zip(every, model.views, model.view_weights(), strict=True)
        for sizes in [_resampled_sizes(model.with_views([at]), alpha, drawn)]
    ]
    worth = {"views": views, "set_size": float(together.mean())}
    if tuned:
        untuned = model.with_views([at for at in every if model.views[at].name not in tuned])
        without = _resampled_sizes(untuned, alpha, drawn)
        worth["gain"] = {
            "untuned_set_size": float(without.mean()),
            "set_size": float(together.mean()),
            "ratio": float(together.mean() / without.mean()),
            "standard_error": float(np.std(together / without)),
        }
    return worth


def _resampled_sizes(
    model: AutoModel, alpha: float, drawn: NDArray[np.bool_]
) -> NDArray[np.float64]:
    """Return the mean size of sets that cover 1 − α, for each resample of the rows.

    One threshold from few rows is noisy, and resampling smooths it. Every model gets the same
    resamples, so their sizes can be compared in pairs.
    """
    labels = model.labels.cpu().numpy()[drawn]
    everyone = np.ones((len(model.counts), len(drawn)), dtype=bool)
    probabilities = model.rank_own_rows(Score(), everyone).probabilities[drawn]
    own = probabilities[np.arange(len(labels)), labels]
    sizes = []
    for rows in np.random.default_rng(0).integers(len(labels), size=(RESAMPLES, len(labels))):
        inside = probabilities[rows] >= np.quantile(own[rows], alpha, method="lower")
        sizes.append(inside.sum(1).clip(1).mean())
    return np.array(sizes)
