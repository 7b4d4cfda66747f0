"""The estimator inside scikit-learn's and SKADA's pipelines and searches."""

import inspect
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags

from cpjdot.data.groups.subjects import FEWEST_GUESSED, unit_columns
from cpjdot.data.tables.frames import as_pandas, is_frame
from cpjdot.errors import InputError
from cpjdot.names import Caveat


def predict_set(estimator: Any, X: Any, alpha: float | None = None) -> NDArray[np.bool_]:
    """Predict sets through a fitted pipeline or search, which has no such method itself.

    Parameters
    ----------
    estimator : fitted estimator
        A `SetClassifier`, a scikit-learn or SKADA pipeline that ends in one, or a refitted search
        over either.
    X : array or frame of shape (samples, features)
        New samples of the target, as the first step takes them.
    alpha : float, optional
        The share of misses allowed. By default, the classifier's own.

    Returns
    -------
    bool array of shape (samples, classes)
        Whether each class is in the sample's set, in the order of `classes_`.

    Raises
    ------
    InputError
        If the estimator does not end in a fitted `SetClassifier`.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn.preprocessing import StandardScaler
    >>> from cpjdot import SetClassifier, predict_set
    >>> X, y = load_iris(return_X_y=True)
    >>> pipeline = make_pipeline(StandardScaler(), SetClassifier()).fit(X[::2], y[::2])
    >>> predict_set(pipeline, X[1::2]).shape
    (75, 3)
    """
    if hasattr(estimator, "predict_set"):
        return estimator.predict_set(X, alpha)
    if isinstance(estimator, Pipeline):
        for step in _earlier_steps(estimator):
            X = step.transform(X)
        return predict_set(estimator[-1], X, alpha)
    for name in ("best_estimator_", "base_estimator_"):  # of a search, and of SKADA's wrapper
        if hasattr(estimator, name):
            return predict_set(getattr(estimator, name), X, alpha)
    raise InputError(
        f"A {type(estimator).__name__} predicts no sets. Give a fitted SetClassifier, or a fitted "
        "pipeline or search that ends in one."
    )


def caller_caveats(*, has_groups: bool, seeks_groups: bool) -> list[str]:
    """Warn if a search or a pipeline that is fitting the classifier has already used its labels.

    With `seeks_groups`, also warn if the pipeline was given a patient column that has not arrived.
    scikit-learn does not tell an estimator who fits it, so this looks at the calls in progress.
    """
    caveats: dict[str, None] = {}
    frame = inspect.currentframe()
    while frame is not None:
        is_sklearn = frame.f_globals.get("__name__", "").startswith("sklearn.")
        caller = (
            frame.f_locals.get("self") if is_sklearn and frame.f_code.co_name == "fit" else None
        )
        may_hide = seeks_groups and isinstance(caller, Pipeline)
        if may_hide and (column := _patient_column(frame.f_locals.get("X"))):
            text = (
                f"The pipeline's earlier steps hide the column {column}, so related rows count as "
                "unrelated, and the coverage is not guaranteed. Give that column to the last step "
                "as groups, or set data.group_by=none if the rows are unrelated."
            )
            caveats[Caveat(text)] = None
        if isinstance(caller, Pipeline) and (readers := _label_readers(caller)):
            text = (
                f"The pipeline's step {readers[0]} learnt from the labels that now calibrate, so "
                "the coverage is not guaranteed. Fit that step on other rows, such as the source's."
            )
            caveats[Caveat(text)] = None
        elif hasattr(caller, "best_index_"):  # set once a search has chosen
            text = (
                f"{type(caller).__name__} chose these settings with the labels that now calibrate, "
                "so the coverage is not guaranteed. Search on other rows, or recalibrate."
            )
            if not has_groups:
                text += " A search passes `groups` on only if metadata routing is enabled."
            caveats[Caveat(text)] = None
        frame = frame.f_back
    return list(caveats)


def _patient_column(X: Any) -> str | None:
    """Find a frame's column that is named for patients or the like, and joins some of its rows."""
    if not is_frame(X):
        return None
    table = as_pandas(X)
    for column in unit_columns(name for name in table.columns if isinstance(name, str)):
        cells = table[[column]].dropna()
        if FEWEST_GUESSED <= len(cells.drop_duplicates()) < len(cells):
            return column
    return None


def _earlier_steps(pipeline: Pipeline) -> list[Any]:
    return [step for _, step in pipeline.steps[:-1] if step not in (None, "passthrough")]


def _label_readers(pipeline: Pipeline) -> list[str]:
    """Name the earlier steps, or parts of them, that learn from `y`."""
    steps = [step for step in _earlier_steps(pipeline) if isinstance(step, BaseEstimator)]
    parts = [part for step in steps for part in (step, *step.get_params().values())]
    return [
        type(part).__name__
        for part in parts
        if isinstance(part, BaseEstimator)
        # Selectors do not demand `y` in their tags, since a few scores do without it.
        if get_tags(part).target_tags.required or hasattr(part, "score_func")
    ]
