import numpy as np
from mapie.classification import CrossConformalClassifier
from sklearn.base import BaseEstimator, ClassifierMixin

from cpjdot.auto.peer import assess_peer, fit_regression, folds, unit_features
from cpjdot.settings.loading import load_settings
from tests.synthetic import blob_task


class WithSource(ClassifierMixin, BaseEstimator):
    def __init__(self, source, labels):
        self.source, self.labels = source, labels

    def fit(self, features, labels):
        self.model_ = fit_regression(self.source, self.labels, features, labels, c=30)
        self.classes_ = self.model_.classes_
        return self

    def predict_proba(self, features):
        return self.model_.predict_proba(features)

    def predict(self, features):
        return self.model_.predict(features)


def test_the_peers_sets_are_mapies():
    """MAPIE rounds its rank otherwise, which makes no difference where α · n is whole."""
    settings = load_settings("auto", {"method.name": "peer"})
    task = blob_task(rows=100, shots=0, spread=0.5)
    source, _, labeled, test = unit_features(task, "auto")
    mapie = CrossConformalClassifier(
        WithSource(source, task.source.labels), 0.9, "lac", folds(settings.method, settings.seed)
    ).fit_conformalize(labeled, task.validation.labels)
    expected = mapie.predict_set(test, agg_scores="crossval")[1][..., 0]
    assert 1.2 < expected.sum(1).mean() < 3
    np.testing.assert_array_equal(
        assess_peer(task, settings).sets(0.1, never_empty=False), expected
    )
