"""The peer of `--config auto`: what a few lines of scikit-learn give for the same labels.

It is a logistic regression on centred features of unit length, or extra trees, with cross-conformal
sets (Vovk, 2015) on the score 1 − p.
Its guarantee is only about 1 − 2α, though it covers 1 − α in practice.
"""

from functools import partial

import numpy as np
from numpy.typing import NDArray
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import KFold
from sklearn.preprocessing import normalize

from cpjdot.conformal.ranks import Ranks
from cpjdot.data.samples import Task
from cpjdot.errors import InputError
from cpjdot.models.factory import standardization
from cpjdot.seeds import derive_seed
from cpjdot.settings import Settings
from cpjdot.settings.auto import PeerSettings

Matrix = NDArray[np.floating]

TREES, LEAF_ROWS = 150, 2
# In the trees, a label of the target counts as this many rows of the source.
LABEL_WEIGHT = 5


def assess_peer(task: Task, settings: Settings) -> Ranks:
    """The ranks of the test rows, or without any, of the labelled rows in their own folds."""
    options = settings.method
    assert isinstance(options, PeerSettings)
    labels = task.validation.labels
    if len(labels) < options.folds:
        raise InputError(
            f"Method peer needs a labelled target row for each of its {options.folds} folds, and "
            f"there are {len(labels)}. Label more."
        )
    uses_trees = options.classifier == "trees"
    source, training, calibration, test = (
        marked_features(task) if uses_trees else unit_features(task, settings.model.standardize)
    )
    fit = (
        partial(fit_trees, seed=settings.seed)
        if uses_trees
        else partial(fit_regression, c=options.c)
    )
    classes = len(task.classes)
    left_out = np.empty((len(labels), classes))
    probabilities = np.zeros((len(test), classes))
    below = np.zeros(probabilities.shape, dtype=np.int64)
    for kept, out in folds(options, settings.seed).split(labels):
        target = np.vstack([training, calibration[kept]])
        known = np.concatenate([task.labeled.labels, labels[kept]])
        model = fit(source, task.source.labels, target, known)
        left_out[out] = _probabilities(model, calibration[out], classes)
        if len(test):
            own = _probabilities(model, test, classes)
            below += np.sort(-left_out[out, labels[out]]).searchsorted(-own)
            probabilities += own / options.folds
    if len(test):
        return Ranks(probabilities, below, np.full_like(below, len(labels)))
    return Ranks.among_each_other(left_out, -left_out, labels, np.ones(left_out.T.shape, bool))


def folds(options: PeerSettings, seed: int) -> KFold:
    return KFold(options.folds, shuffle=True, random_state=derive_seed(seed, "folds") % 2**32)


def unit_features(task: Task, standardize: str) -> list[Matrix]:
    """Of the source, the rows that only train, those that calibrate, and the test rows."""
    seen = (task.source, task.labeled, task.unlabeled)
    centre, scale = standardization(np.vstack([np.asarray(p.features) for p in seen]), standardize)
    scale = np.ones_like(scale) if standardize == "none" else scale
    parts = (task.source, task.labeled, task.validation, task.heldout)
    rows = [((np.asarray(part.features) - centre) / scale).astype(np.float32) for part in parts]
    return [normalize(matrix) if len(matrix) else matrix for matrix in rows]


def fit_regression(
    source: Matrix,
    source_labels: NDArray[np.int64],
    target: Matrix,
    target_labels: NDArray[np.int64],
    *,
    c: float,
) -> LogisticRegression:
    """The source as a whole weighs as much as the target's labels."""
    weights = np.append(np.full(len(source), len(target) / len(source)), np.ones(len(target)))
    labels = np.append(source_labels, target_labels)
    return LogisticRegression(C=c, max_iter=1000).fit(np.vstack([source, target]), labels, weights)


def marked_features(task: Task) -> list[Matrix]:
    """Return the parts of `unit_features` unscaled, with a last column that is 1 in the target."""
    parts = (task.source, task.labeled, task.validation, task.heldout)
    return [np.c_[own.features, np.full(len(own), own is not task.source)] for own in parts]


def fit_trees(
    source: Matrix,
    source_labels: NDArray[np.int64],
    target: Matrix,
    target_labels: NDArray[np.int64],
    *,
    seed: int,
) -> ExtraTreesClassifier:
    weights = np.append(np.ones(len(source)), np.full(len(target), LABEL_WEIGHT))
    forest = ExtraTreesClassifier(TREES, min_samples_leaf=LEAF_ROWS, random_state=seed % 2**32)
    return forest.fit(np.vstack([source, target]), np.append(source_labels, target_labels), weights)


def _probabilities(
    model: LogisticRegression | ExtraTreesClassifier, rows: Matrix, classes: int
) -> Matrix:
    probabilities = np.zeros((len(rows), classes))
    probabilities[:, model.classes_] = model.predict_proba(rows)
    return probabilities
