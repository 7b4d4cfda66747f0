"""Which settings a search's results depend on, if they depend on any."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pipelines.command.imports import hidden
from tune.space import Choices, Range, Space
from tune.strategy import RANDOM_TRIALS, optuna_study
from tune.trials import Trial

CHANCE, SHUFFLES = 0.05, 999


def importances(
    space: Space, trials: Sequence[Trial], objective: str, noise: float = 0.0
) -> dict[str, float]:
    """Give each parameter its share in what sets good trials apart (PED-ANOVA).

    Shares always add up to one, even for pure noise. So there are none if trials are few, if they
    spread by at most twice the standard error `noise`, or if no setting explains their results.
    """
    inside = [
        replace(trial, state="COMPLETE")
        for trial in trials
        if trial.state in ("COMPLETE", "PRUNED")
        and space.distributions(trial.parameters).keys() == space.parameters.keys()
    ]
    values = np.array([trial.metrics[objective] for trial in inside])
    if len(inside) < RANDOM_TRIALS or not np.ptp(values) or values.std() <= 2 * noise:
        return {}
    if dependence_p_value(space, [trial.parameters for trial in inside], values) > CHANCE:
        return {}
    with hidden("sklearn"):  # only Optuna's other evaluators use it
        from optuna.importance import PedAnovaImportanceEvaluator, get_param_importances
    study = optuna_study(replace(space, objectives=(objective,)), inside)
    # Optuna's default, the best tenth, is one or two trials of a usual sweep: mostly noise.
    return get_param_importances(study, evaluator=PedAnovaImportanceEvaluator(target_quantile=0.25))


def dependence_p_value(
    space: Space, points: Sequence[dict[str, Any]], values: NDArray[np.float64]
) -> float:
    """Test whether some setting explains the values better than it explains shuffled ones."""
    generator, ranks = np.random.default_rng(0), _centred_ranks(values)
    outcomes = np.stack([ranks, *(generator.permutation(ranks) for _ in range(SHUFFLES))], axis=1)
    explained = []
    for key, domain in space.parameters.items():
        terms = _terms(domain, [point[key] for point in points])
        fitted = terms @ np.linalg.lstsq(terms, outcomes)[0]
        # For each degree of freedom, or a setting with many choices would always win.
        explained.append(np.square(fitted).sum(0) / max(int(np.linalg.matrix_rank(terms)), 1))
    best = np.max(explained, axis=0)
    return float(np.mean(best >= best[0] - 1e-9))


def _terms(domain: Range | Choices, settings: list[Any]) -> NDArray[np.float64]:
    """Make centred regressors: one for each choice, or a parabola in the setting's ranks."""
    if isinstance(domain, Choices):
        terms = np.array([[value == own for own in domain.values] for value in settings], float)
    else:
        terms = _centred_ranks(np.array(settings, float))[:, None] ** [1, 2]
    return terms - terms.mean(0)


def _centred_ranks(values: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.sign(values[:, None] - values).mean(1)
