"""Repeated split-conformal evaluation of stored predictions: score once, then split many times."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cpjdot.conformal.calibration import (
    prediction_sets,
    split_thresholds,
)
from cpjdot.conformal.measurement import Evaluation, measured_alphas, ruled_out_rates
from cpjdot.conformal.predictions import Predictions
from cpjdot.conformal.scores import check_conflicts, class_shares, score_matrix
from cpjdot.conformal.splits import draw_splits, group_codes, set_aside
from cpjdot.conformal.strata import Strata, strata_of
from cpjdot.conformal.tally import tally_sets
from cpjdot.conformal.temperature import fit_temperature
from cpjdot.errors import InputError
from cpjdot.seeds import derive_seed
from cpjdot.settings.evaluation import EvalSettings

CHUNK_CELLS = 1 << 20
EXAMPLES = 1000
RULED_OUT_SPLITS = 20  # these build whole sets, which the tally does without
# A temperature and class shares need few rows: a fifth of a small table, a fixed amount of a large.
ASIDE_SHARE, ASIDE_ROWS = 0.2, 5000


def evaluate(
    predictions: Predictions,
    settings: EvalSettings,
    *,
    seed: int = 0,
    validation: Predictions | None = None,
    class_groups: Mapping[str, Sequence[str]] | None = None,
    conflicts: NDArray[np.bool_] | None = None,
    curve: bool = False,
    extra_cases: Predictions | None = None,
) -> Evaluation:
    """Calibrate on a random half of the rows and test on the other, `settings.repeats` times.

    Parameters
    ----------
    predictions : Predictions
        A model's outputs [rows, classes] for labelled rows that it did not train on.
    settings : EvalSettings
        The levels, the score, the kind of calibration and any protected classes.
    seed : int, default=0
        Draws the splits, and the random part of the scores.
    validation : Predictions, optional
        Other rows, on which to fit the temperature and the class shares of the score `pas`.
    class_groups : mapping of str to list of str, optional
        Named groups of classes, to report, calibrate or protect together.
    conflicts : ndarray of bool [classes, classes], optional
        The pairs of classes that should not share a set.
    curve : bool, default=False
        Whether to add levels from 0.01 to 0.3, for a plot of set size against α.
    extra_cases : Predictions, optional
        Rows from outside the random sample, one for each group. Those of a protected class
        calibrate it in every split. None is ever tested.

    Returns
    -------
    Evaluation
        Its `metrics()` maps each metric to an array [levels, splits]. `summarize` takes it.

    Raises
    ------
    InputError
        If there are fewer than two rows or groups, or the settings name a class, class groups or
        conflicts that are not given.

    Examples
    --------
    >>> generator = np.random.default_rng(0)
    >>> labels = generator.integers(3, size=1000)
    >>> logits = generator.normal(size=(1000, 3)) + 2 * np.eye(3)[labels]
    >>> evaluation = evaluate(Predictions(("a", "b", "c"), logits, labels), EvalSettings())
    >>> coverage = evaluation.metrics()["coverage"]
    >>> coverage.shape, f"{coverage.mean():.2f}"
    ((1, 100), '0.90')
    """
    check_conflicts(settings, conflicts)
    strata = strata_of(settings, predictions.classes, class_groups)
    check_splittable(predictions.groups, len(predictions))
    unprotected = None
    if strata.protected:
        unprotected = evaluate(
            predictions,
            settings.unprotected,
            seed=seed,
            validation=validation,
            class_groups=class_groups,
            conflicts=conflicts,
        )
    # Rows that are set aside for the shares alone must not turn `auto` into a fit.
    fits = settings.temperature == "fit" or (settings.temperature == "auto" and bool(validation))
    if not validation and (asker := needs_other_rows(settings)):
        validation, predictions = _set_aside(predictions, asker, _generator(seed, "temperature"))
    temperature = 1.0 if isinstance(settings.temperature, str) else settings.temperature
    temperature_rows, shares, share_rows = 0, None, 0
    if validation and fits:
        temperature = fit_temperature(_logits(validation), torch.tensor(validation.labels))
        temperature_rows = len(validation)
    if validation and settings.score == "pas":
        shares = tuple(class_shares(_probabilities(validation, temperature)).tolist())
        share_rows = len(validation)
    codes, class_rows = group_codes(predictions.groups, len(predictions)), _by_class(predictions)
    if extra_cases:
        predictions = _joined(
            predictions, extra_cases.take(strata.takes_extra_cases[extra_cases.labels])
        )
    labels = predictions.labels
    groups = int(codes.max()) + 1
    alphas = measured_alphas(settings, groups // 2 * curve)

    uniform = _generator(seed, "uniform").random((len(labels), 1))
    scores = _scores(predictions, temperature, settings, uniform, conflicts, shares)
    own = scores[np.arange(len(labels)), labels]
    splits = draw_splits(codes, settings.repeats, _generator(seed, "splits"), settings.per_group)
    splits = splits.with_calibration_rows(len(labels) - len(codes))
    thresholds = split_thresholds(
        own, labels, strata, alphas, splits.calibration, settings.confidence
    )
    tally = tally_sets(
        scores,
        labels,
        thresholds,
        splits.test,
        never_empty=settings.never_empty,
        conflicts=conflicts,
    )
    correct = predictions.outputs.argmax(1) == labels
    shown = np.flatnonzero(splits.test[0])[:: len(labels) // (2 * EXAMPLES) + 1]
    tested = list(enumerate(splits.test[:RULED_OUT_SPLITS]))
    fill = settings.never_empty
    sets = (
        np.vstack(
            [prediction_sets(scores[rows], level[at], never_empty=fill) for at, rows in tested]
        )
        for level in thresholds[: len(settings.alphas)]
    )
    return Evaluation(
        settings=settings,
        classes=predictions.classes,
        class_groups=class_groups or {},
        strata=strata,
        alphas=alphas,
        temperature=temperature,
        temperature_rows=temperature_rows,
        class_rows=class_rows,
        extra_rows=_by_class(predictions) - class_rows,
        groups=groups if groups < len(codes) else None,
        calibration_rows=np.array([strata.count(labels.compress(m)) for m in splits.calibration]),
        thresholds=thresholds,
        tally=tally,
        accuracy=np.array([np.count_nonzero(m & correct) / m.sum() for m in splits.test]),
        tied=_tied_rows(own, labels, strata, thresholds),
        shares=shares,
        share_rows=share_rows,
        ruled_out=ruled_out_rates(sets, strata),
        unprotected=unprotected,
        examples=predictions.take(shown),
        example_sets=prediction_sets(
            scores[shown], thresholds[0, 0], never_empty=settings.never_empty
        ),
    )


def needs_other_rows(settings: EvalSettings) -> str | None:
    """The setting, if any, that must be fitted on rows that neither calibrate nor test."""
    if settings.temperature == "fit":
        return "eval.temperature=fit"
    return "eval.score=pas" if settings.score == "pas" else None


def check_splittable(groups: NDArray[np.object_] | None, rows: int) -> None:
    if rows < 2:
        raise InputError(
            f"Evaluation needs at least 2 held-out rows, one to calibrate and one to test, and "
            f"there are {rows}. Add labelled rows."
        )
    if groups is not None and groups[0] and (groups == groups[0]).all():
        raise InputError(
            f"Every row to evaluate is in group '{groups[0]}', and a split never cuts through a "
            "group. Add rows of other groups, or remove the group column."
        )


def _by_class(rows: Predictions) -> NDArray[np.int64]:
    return np.bincount(rows.labels, minlength=len(rows.classes))


def _joined(rows: Predictions, more: Predictions) -> Predictions:
    outputs, labels = np.vstack([rows.outputs, more.outputs]), np.append(rows.labels, more.labels)
    ids = None if rows.ids is None or more.ids is None else np.append(rows.ids, more.ids)
    return replace(rows, outputs=outputs, labels=labels, ids=ids, groups=None)


def _generator(seed: int, purpose: str) -> np.random.Generator:
    return np.random.default_rng(derive_seed(seed, "evaluation", purpose))


def _set_aside(
    predictions: Predictions, asker: str, generator: np.random.Generator
) -> tuple[Predictions, Predictions]:
    """Rows to fit on, and the rows left to evaluate."""
    codes = group_codes(predictions.groups, len(predictions))
    if codes.max() < 2:
        raise InputError(
            f"{asker} sets rows aside, which leaves too few to calibrate and test. "
            "Add labelled rows, or leave that setting at its default."
        )
    aside = set_aside(codes, min(round(ASIDE_SHARE * len(codes)), ASIDE_ROWS), generator)
    return predictions.take(aside), predictions.take(~aside)


def _logits(predictions: Predictions) -> Tensor:
    outputs = torch.tensor(np.ascontiguousarray(predictions.outputs), dtype=torch.float64)
    return outputs if predictions.are_logits else outputs.log()


def _probabilities(predictions: Predictions, temperature: float) -> Tensor:
    if predictions.are_logits or temperature != 1:
        return (_logits(predictions) / temperature).softmax(1)
    # A round trip through logarithms would turn exact ties into differences of rounding.
    return torch.tensor(np.ascontiguousarray(predictions.outputs), dtype=torch.float64)


def _scores(
    predictions: Predictions,
    temperature: float,
    settings: EvalSettings,
    uniform: NDArray[np.float64],
    conflicts: NDArray[np.bool_] | None,
    shares: Sequence[float] | None,
) -> NDArray[np.float64]:
    scores = np.empty(predictions.outputs.shape)
    step = max(1, CHUNK_CELLS // len(predictions.classes))
    for start in range(0, len(scores), step):
        rows = slice(start, start + step)
        probabilities = _probabilities(predictions.take(rows), temperature)
        randomness = torch.from_numpy(uniform[rows])
        scores[rows] = score_matrix(probabilities, settings, randomness, conflicts, shares).numpy()
    return scores


def _tied_rows(
    own: NDArray[np.float64],
    labels: NDArray[np.int64],
    strata: Strata,
    thresholds: NDArray[np.float64],
) -> NDArray[np.float64]:
    tied = np.zeros(thresholds.shape[:2])
    of_row = strata.of_class[labels]
    for stratum, member in enumerate(np.unique(strata.of_class, return_index=True)[1]):
        ordered, found = np.sort(own[of_row == stratum]), thresholds[..., member]
        tied += (ordered.searchsorted(found, "right") - ordered.searchsorted(found) - 1).clip(min=0)
    return tied.mean(1)
