"""`SetClassifier`: fit, predict sets and save, with scikit-learn's and SKADA's conventions."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from scipy.sparse import issparse
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from cpjdot.auto.fit import Candidates, fit_auto
from cpjdot.conformal.scores import check_conflicts
from cpjdot.data.checks.integrity import verify_domains
from cpjdot.data.checks.overview import shortages
from cpjdot.data.domain import Domain
from cpjdot.data.load import split_task
from cpjdot.data.tables.frames import as_pandas, has_column_names, is_frame
from cpjdot.errors import InputError
from cpjdot.estimator.arguments import as_domains, image_paths
from cpjdot.estimator.labels import accuracy
from cpjdot.estimator.neighbours import caller_caveats
from cpjdot.estimator.parameters import as_settings
from cpjdot.models.backbones import check_backbone
from cpjdot.models.devices import choose_device
from cpjdot.models.embedding import embedded
from cpjdot.names import Alert
from cpjdot.predictor.building import auto_predictor
from cpjdot.predictor.inputs import read_quietly
from cpjdot.settings.auto import AutoSettings


class SetClassifier(ClassifierMixin, BaseEstimator):
    """Prediction sets on a target domain that miss the true class with probability at most α.

    This is `--config auto` on data in memory. The target's labels both train and calibrate it.

    Parameters
    ----------
    alpha : float in (0, 1), default 0.1
        The share of samples whose set may miss the true class, over all classes together.
    protect : label, list or dict, optional
        Classes or class groups whose own coverage is guaranteed as well: `["mel"]`, or with a
        coverage of their own, `{"mel": 0.95}`.
    settings : dict, optional
        Further settings under dotted keys, such as `{"model.backbone": "timm/resnet50.a1_in1k"}`.
    random_state : int, RandomState or Generator, default 0
        The seed, or what to draw it from at each fit.
    device : str, default "auto"
        "cpu", "cuda" or "cuda:N". By default `CPJDOT_DEVICE`, or else a GPU if one works.

    Attributes
    ----------
    classes_ : ndarray of shape (classes,)
        The sorted labels, in the order of every matrix's columns.
    predictor_ : Predictor
        What `save` writes. It also gives p-values, and recalibrates.
    notices_ : list of str
        What the data check found. What bears on the guarantee, or was not used, is also a warning.

    Examples
    --------
    >>> from sklearn import datasets, utils
    >>> from cpjdot import SetClassifier
    >>> X, y = utils.shuffle(*datasets.load_wine(return_X_y=True), random_state=0)
    >>> domain = [1] * 60 + [-1] * 100  # positive for the source, negative for the target
    >>> y[130:] = -1  # the target keeps 70 random labels
    >>> model = SetClassifier(alpha=0.1, protect=[2]).fit(X[:160], y[:160], sample_domain=domain)
    >>> model.predict_set(X[160:]).shape
    (18, 3)
    """

    __metadata_request__fit: ClassVar = {"sample_domain": True, "groups": True}
    __metadata_request__predict: ClassVar = {"sample_domain": True}
    __metadata_request__predict_proba: ClassVar = {"sample_domain": True}
    __metadata_request__score: ClassVar = {"sample_domain": True}

    def __init__(
        self,
        alpha: float = 0.1,
        *,
        protect: Any = None,
        settings: Mapping[str, Any] | None = None,
        random_state: int | np.random.RandomState | np.random.Generator | None = 0,
        device: str = "auto",
    ) -> None:
        self.alpha = alpha
        self.protect = protect
        self.settings = settings
        self.random_state = random_state
        self.device = device

    def fit(self, X: Any, y: Any, sample_domain: Any = None, groups: Any = None) -> Self:
        """Adapt to the target, and train and calibrate on its labels.

        Parameters
        ----------
        X : array or frame of shape (samples, features), or list of image paths
            A pandas or polars frame is read as the commands read a table: ids are no features, a
            patient column groups the rows, and a column `path` names images.
        y : array-like of shape (samples,)
            Labels, with −1, None, "?" or the like for none. The target's labelled rows must be a
            random sample of it, apart from extra cases of a protected class.
        sample_domain : array-like of shape (samples,), optional
            Positive for source rows, and negative for the target's. By default all are target rows.
        groups : array-like of shape (samples,), optional
            Equal values mark related rows, such as a patient's. By default, `X` may name them.

        Returns
        -------
        self : SetClassifier

        Raises
        ------
        InputError
            If the data or a parameter cannot be used. It is a ValueError.
        """
        settings = as_settings(self.alpha, self.protect, self.settings, self.random_state)
        device = choose_device(self.device)
        with _as_input_errors():
            X = as_pandas(X) if is_frame(X) else X
            rows = image_paths(X) or self._table(X, reset=True)
            domains, classes = as_domains(
                rows, y, settings, sample_domain=sample_domain, groups=groups
            )
        seeks_groups = domains.target.groups is None and settings.data.group_by == "auto"
        spent = caller_caveats(has_groups=groups is not None, seeks_groups=seeks_groups)
        domains = replace(domains, target=domains.target.noting(*spent))
        if domains.source.features is None:
            check_backbone(settings.model)
        domains = verify_domains(domains, skip_unreadable=settings.data.skip_unreadable)
        task = split_task(domains, settings)
        check_conflicts(settings.eval, task.conflicts)
        too_few = shortages(task, settings.eval, "auto")
        if task.has_images:
            task = split_task(embedded(domains, settings.model), settings)
        for text in (*(n for n in task.notices if isinstance(n, Alert)), *too_few):
            warnings.warn(text, stacklevel=2)

        assert isinstance(settings.method, AutoSettings)
        fitted = fit_auto([Candidates(task, [settings.method])], settings, device)
        self.predictor_ = auto_predictor(fitted.model, task, [settings], device)
        self.classes_, self.notices_ = classes, [*map(str, task.notices), *too_few]
        return self

    def predict(self, X: Any, sample_domain: Any = None) -> NDArray[Any]:
        """Return the likeliest class of each sample, which carries no guarantee.

        Parameters
        ----------
        X : samples of the target, in the form that `fit` was given
        sample_domain : ignored
            Accepted because SKADA passes it.

        Returns
        -------
        labels : ndarray of shape (samples,)
        """
        likeliest = self.predict_proba(X).argmax(1)
        return self.classes_[likeliest]

    def predict_proba(self, X: Any, sample_domain: Any = None) -> NDArray[np.float64]:
        """Return class probabilities. They order the classes, and carry no guarantee themselves.

        Parameters
        ----------
        X : samples of the target, in the form that `fit` was given
        sample_domain : ignored
            Accepted because SKADA passes it.

        Returns
        -------
        probabilities : ndarray of shape (samples, classes)
        """
        inputs = self._inputs(X)
        return self.predictor_.probabilities(inputs)

    def predict_set(
        self, X: Any, alpha: float | None = None, sample_domain: Any = None
    ) -> NDArray[np.bool_]:
        """Give each sample its prediction set.

        Parameters
        ----------
        X : samples of the target, in the form that `fit` was given
        alpha : float in (0, 1), default: the estimator's
            The miss rate. Another one needs no new fit.
        sample_domain : array-like of shape (samples,), optional
            As SKADA passes it. Source rows draw a warning, since they have no guarantee.

        Returns
        -------
        sets : ndarray of bool, shape (samples, classes)
            Whether each of `classes_` is in the sample's set.
        """
        inputs = self._inputs(X)
        if sample_domain is not None and (np.asarray(sample_domain) > 0).any():
            warnings.warn("Coverage is guaranteed only for the target's samples.", stacklevel=2)
        return self.predictor_.predict(inputs, self.alpha if alpha is None else alpha).mask

    def score(self, X: Any, y: Any, sample_weight: Any = None, sample_domain: Any = None) -> float:
        """Measure the accuracy of `predict` on the rows that have a label.

        Parameters
        ----------
        X : array, frame or image paths, with one row for each sample
        y : array of shape (samples,)
            Labels, read as in `fit`. Rows without one do not count.
        sample_weight : array of shape (samples,), optional
        sample_domain : ignored
            Accepted because SKADA passes it.

        Returns
        -------
        float
            The share of labelled rows whose likeliest class is right.

        Raises
        ------
        InputError
            If no row has a label.
        """
        likeliest = self.predict_proba(X).argmax(1)
        with _as_input_errors():
            return accuracy(likeliest, y, sample_weight, self.predictor_.card)

    def save(self, folder: str | Path) -> None:
        """Write a model folder, for `Predictor.load`, `cpjdot predict` and `cpjdot audit`.

        Parameters
        ----------
        folder : str or Path
            Where to write it, in place of any earlier model.
        """
        check_is_fitted(self)
        self.predictor_.save(folder)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Give the parameters that an earlier release's pickle lacks their defaults."""
        super().__setstate__(vars(SetClassifier()) | state)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "predictor_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags

    def _inputs(self, X: Any) -> Domain:
        """Read new samples as the `Predictor` does, and warn of what does not match."""
        check_is_fitted(self)
        card, names = self.predictor_.card, getattr(self, "feature_names_in_", None)
        X = as_pandas(X) if is_frame(X) else X
        # Named columns are found by name, in any order, and ids need not come along.
        if not (card.takes_images or (names is not None and has_column_names(X))):
            with _as_input_errors():
                X = self._table(X, reset=False)
            X = X if names is None else pd.DataFrame(X, columns=names)
        samples = read_quietly(X, card)
        for text in (notice for notice in samples.notices if isinstance(notice, Alert)):
            warnings.warn(text, stacklevel=3)
        return samples

    def _table(self, X: Any, *, reset: bool) -> pd.DataFrame | NDArray[Any]:
        """Check a frame's shape, and keep its columns' kinds. Anything else must be numbers."""
        if isinstance(X, pd.DataFrame) and min(X.shape) > 0:
            is_numeric = all(kind.kind in "biuf" for kind in set(X.dtypes))
            if has_column_names(X) or not is_numeric:
                return validate_data(self, X, reset=reset, skip_check_array=True).rename(
                    columns=str
                )
        X = X.detach().cpu().float().numpy() if isinstance(X, torch.Tensor) else X
        matrix = validate_data(
            self, X, reset=reset, accept_sparse="csr", ensure_all_finite="allow-nan"
        )
        return matrix.toarray() if issparse(matrix) else matrix


@contextmanager
def _as_input_errors() -> Iterator[None]:
    """scikit-learn words its refusals well, but raises them as any ValueError or TypeError."""
    try:
        yield
    except InputError:
        raise
    except (ValueError, TypeError) as error:
        raise InputError(str(error)) from None
