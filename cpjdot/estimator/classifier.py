"""`SetClassifier`: fit, predict sets and save, with scikit-learn's and SKADA's conventions."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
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
from cpjdot.data.load import split_task
from cpjdot.errors import InputError
from cpjdot.estimator.arguments import as_domains, class_labels, image_paths
from cpjdot.models.backbones import check_backbone
from cpjdot.models.embedding import embedded
from cpjdot.models.inference import default_device
from cpjdot.predictor import Predictor
from cpjdot.predictor.auto import AutoSets
from cpjdot.predictor.inputs import as_samples
from cpjdot.settings import Settings, flatten
from cpjdot.settings.auto import AutoSettings
from cpjdot.settings.loading import load_settings

DATA_SETTINGS = {
    f"data.{name}"
    for name in ("class_groups", "conflicts", "group_copies", "skip_unreadable", "split_seed")
}


class SetClassifier(ClassifierMixin, BaseEstimator):
    """Prediction sets on a target domain that miss the true class with probability at most α.

    Parameters
    ----------
    alpha : the share of misses allowed.
    settings : further settings of `--config auto` under dotted keys, such as
        `{"eval.calibration": "class", "model.backbone": "timm/resnet50.a1_in1k"}`.
    random_state : the seed.

    Attributes
    ----------
    classes_ : the sorted labels, in the order of every matrix's columns.
    predictor_ : the `Predictor` that `save` writes, which also gives p-values.
    notices_ : what the data check found. Whatever bears on the guarantee is also a warning.
    """

    __metadata_request__fit: ClassVar = {"sample_domain": True, "groups": True}

    def __init__(
        self,
        alpha: float = 0.1,
        *,
        settings: Mapping[str, Any] | None = None,
        random_state: int | None = 0,
    ) -> None:
        self.alpha = alpha
        self.settings = settings
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_domain: Any = None, groups: Any = None) -> Self:
        """`X` is an array, a DataFrame or image paths. In `y`, −1 or None means no label.

        `sample_domain` is positive for source rows and negative for the target's; without it, all
        rows are of the target. Its labelled rows must be a random sample of it. Rows with one
        value in `groups`, such as a patient's, are treated as related.
        """
        settings = self._settings()
        with _as_input_errors():
            samples = image_paths(X) or self._table(X, reset=True)
            classes, labels = class_labels(y, len(samples))
            names = tuple(map(str, classes.tolist()))
            domains = as_domains(
                samples,
                names,
                labels,
                sample_domain=sample_domain,
                groups=groups,
                seed=settings.seed,
            )
        if isinstance(samples, list):
            check_backbone(settings.model)
        domains = verify_domains(domains, skip_unreadable=settings.data.skip_unreadable)
        task = split_task(domains, settings)
        check_conflicts(settings.eval, task.conflicts)
        too_few = shortages(task, settings.eval, "auto")
        if task.has_images:
            task = split_task(embedded(domains, settings.model), settings)
        for text in (*task.caveats, *too_few):
            warnings.warn(text, stacklevel=2)

        assert isinstance(settings.method, AutoSettings)
        device = default_device()
        fitted = fit_auto([Candidates(task, [settings.method])], settings, device)
        self.predictor_ = Predictor(AutoSets.new(fitted.model, task, [settings]))
        self.classes_, self.notices_ = classes, [*map(str, task.notices), *too_few]
        return self

    def predict(self, X: Any) -> NDArray[Any]:
        """The likeliest class of each sample."""
        likeliest = self.predict_proba(X).argmax(1)
        return self.classes_[likeliest]

    def predict_proba(self, X: Any) -> NDArray[np.float64]:
        """[samples, classes]. These rank the classes, but carry no guarantee themselves."""
        inputs, sets = self._inputs(X), self.predictor_.sets
        assert isinstance(sets, AutoSets)
        return sets.probabilities(as_samples(inputs, sets.card))

    def predict_set(self, X: Any, alpha: float | None = None) -> NDArray[np.bool_]:
        """[samples, classes]: whether each class is in the sample's set. Any α needs no new fit."""
        inputs = self._inputs(X)
        return self.predictor_.predict(inputs, self.alpha if alpha is None else alpha).mask

    def save(self, folder: str | Path) -> None:
        """Write a model folder, for `Predictor.load`, `cpjdot predict` and `cpjdot audit`."""
        check_is_fitted(self)
        self.predictor_.save(folder)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "predictor_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags

    def _settings(self) -> Settings:
        if not isinstance(self.settings, Mapping | None):
            raise InputError("settings needs a dict, such as {'eval.calibration': 'class'}.")
        changes = flatten(self.settings or {})
        for key, use in {"eval.alpha": "alpha", "seed": "random_state"}.items():
            if key in changes:
                raise InputError(f"Give {key} as SetClassifier({use}=…), and not in settings.")
        if unused := [k for k in changes if k.startswith("data.") and k not in DATA_SETTINGS]:
            raise InputError(
                f"{unused[0]} is for reading files, and SetClassifier would ignore it. Prepare X "
                "and y beforehand, and give related rows to fit as groups."
            )
        own = {"eval.alpha": self.alpha, "seed": self.random_state or 0}
        settings = load_settings("auto", changes | own)
        if settings.method.name != "auto" or not settings.model.frozen:
            raise InputError(
                "SetClassifier runs the method auto on the rows given to fit, with a frozen "
                "backbone. For other methods, files or fine-tuning, use `cpjdot train`."
            )
        return settings

    def _inputs(self, X: Any) -> Any:
        check_is_fitted(self)
        if self.predictor_.card.takes_images:
            return X
        with _as_input_errors():
            return self._table(X, reset=False)

    def _table(self, X: Any, *, reset: bool) -> pd.DataFrame:
        """A frame's columns keep their kinds. Anything else must be numbers."""
        if isinstance(X, pd.DataFrame) and min(X.shape) > 0:
            return validate_data(self, X, reset=reset, skip_check_array=True)
        X = X.detach().cpu().float().numpy() if isinstance(X, torch.Tensor) else X
        matrix = validate_data(
            self, X, reset=reset, accept_sparse="csr", ensure_all_finite="allow-nan"
        )
        return pd.DataFrame(matrix.toarray() if issparse(matrix) else matrix, copy=False)


@contextmanager
def _as_input_errors() -> Iterator[None]:
    """scikit-learn words its refusals well, but raises them as any ValueError or TypeError."""
    try:
        yield
    except InputError:
        raise
    except (ValueError, TypeError) as error:
        raise InputError(str(error)) from None
