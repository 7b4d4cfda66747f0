import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import check_estimator

from cpjdot import InputError, Predictor, SetClassifier
from cpjdot.data.load import load_task
from cpjdot.settings.loading import load_settings
from pipelines.runs.perform import perform_run
from tests import photos
from tests.synthetic import blob_task

TASK = blob_task(rows=60, spread=0.6)
PARTS = (TASK.source, TASK.validation, TASK.unlabeled)
X, Y = (np.concatenate([getattr(part, name) for part in PARTS]) for name in ("features", "labels"))
DOMAIN = np.repeat([1, -1], 120)
NEW = TASK.heldout.features

EXCEPTIONS = {
    "check_classifiers_classes": "−1 marks a row without a label, so it cannot be a class",
    "check_dtype_object": "a cell that is no number raises InputError, which is no TypeError",
    "check_methods_subset_invariance": "single precision rounds by batch, by about 1e-7",
}


@pytest.fixture(scope="module")
def fitted():
    return SetClassifier().fit(X, Y, sample_domain=DOMAIN)


@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_own_checks():
    results = check_estimator(SetClassifier(), expected_failed_checks=EXCEPTIONS, on_fail=None)
    failed = {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}
    assert failed == {}
    assert sum(r["status"] == "passed" for r in results) > 40


def test_it_is_config_auto(fitted, tmp_path):
    for name, rows in {"source": DOMAIN > 0, "target": DOMAIN < 0}.items():
        ids = [f"row {row:03d}" for row in np.flatnonzero(rows)]
        np.savez(tmp_path / name, features=X[rows], labels=Y[rows], ids=ids)
    paths = {f"data.{name}": str(tmp_path / f"{name}.npz") for name in ("source", "target")}
    settings = load_settings("auto", paths)
    run = perform_run(settings, task := load_task(settings)).outputs
    assert (run.procedure, len(task.validation), len(task.unlabeled)) == ("full", 60, 60)
    np.testing.assert_array_equal(
        fitted.predictor_.reference_probabilities, run.ranks.probabilities
    )


def test_probabilities_are_those_that_come_with_the_sets(fitted):
    with_sets = fitted.predictor_.predict(NEW).probabilities
    np.testing.assert_array_equal(fitted.predict_proba(NEW), with_sets)


def test_it_clones_pickles_saves_and_ends_a_pipeline(fitted, tmp_path):
    sets = fitted.predict_set(NEW)
    assert 1 < sets.sum(1).mean() < fitted.predict_set(NEW, alpha=0.02).sum(1).mean()
    alone = np.vstack([fitted.predict_proba(row[None]) for row in NEW[:5]])
    np.testing.assert_allclose(alone, fitted.predict_proba(NEW)[:5], atol=1e-5)
    fitted.save(tmp_path)
    pipeline = make_pipeline(FunctionTransformer(), clone(fitted))
    pipeline.fit(X, Y, setclassifier__sample_domain=DOMAIN)
    assert (Predictor.load(tmp_path).predict(NEW).mask == sets).all()
    assert (pickle.loads(pickle.dumps(fitted)).predict_set(NEW) == sets).all()
    assert (pipeline.predict(NEW) == fitted.predict(NEW)).all()


@pytest.mark.parametrize(
    "labels",
    [
        [None if label < 0 else "abcd"[label] for label in Y],
        [-1 if label < 0 else "abcd"[label] for label in Y],
        ["" if label < 0 else "abcd"[label] for label in Y],
        pd.Series(np.where(Y < 0, np.nan, Y)),
        pd.Series(Y, dtype="Int64").mask(Y < 0),
        pd.Categorical.from_codes(Y, list("abcd")),
    ],
)
def test_every_way_to_write_no_label(fitted, labels):
    other = SetClassifier().fit(X.tolist(), labels, sample_domain=DOMAIN.tolist())
    assert other.classes_.tolist() in ([0, 1, 2, 3], list("abcd"))
    assert (other.predict_set(NEW) == fitted.predict_set(NEW)).all()


def test_a_frame_with_categories_and_gaps():
    frame = pd.DataFrame(X[:, :2], columns=["age", "weight"])
    truth = np.concatenate([Y[:180], np.arange(60) % 4])
    frame["ward"] = np.array(["north", "south", "east", "west"])[truth]
    frame.loc[::7, "age"] = np.nan
    model = SetClassifier().fit(frame, Y, sample_domain=DOMAIN)
    new = pd.DataFrame({"age": [np.nan, 0], "weight": [0.0, 0], "ward": ["west", "South"]})
    assert model.predict(new).tolist() == [3, 1]


def test_image_paths_and_groups(tmp_path):
    task = photos.photo_task(tmp_path)
    model = photos.photo_settings().model.model_dump(mode="json") | {"frozen": True}
    paths = [*task.source.paths, *map(Path, task.heldout.paths)]
    labels = np.append(task.source.labels, task.heldout.labels)
    domain = np.repeat([1, -1], [len(task.source), len(task.heldout)])
    groups = np.arange(len(paths)) // 2
    classifier = SetClassifier(0.3, settings={"model": model}).fit(paths, labels, domain, groups)
    assert len(classifier.predictor_.calibration_labels) == len(task.heldout) // 2
    assert classifier.score(task.validation.paths, task.validation.labels) > 0.8


def test_classes_with_one_label_warn_of_unseen_ones():
    labels = np.where(np.arange(240) // 3 == 40, np.arange(240), Y)
    with pytest.warns(UserWarning, match="3 of the target's 60 labels .* about 5% of new samples"):
        SetClassifier().fit(X, labels, sample_domain=DOMAIN)


def test_settings_for_files_are_refused_and_not_ignored():
    with pytest.raises(InputError, match="give related rows to fit as groups"):
        SetClassifier(settings={"data.encoding": "cp1250"}).fit(X, Y)


@pytest.mark.filterwarnings("ignore:α = 0.1 needs")
def test_odd_columns_and_no_target_label_still_save_and_predict(tmp_path):
    frame = pd.DataFrame({"features": X[:, 0], "nanoseconds": 1.7e18 + 1e16 * X[:, 1]})
    SetClassifier().fit(frame, np.where(DOMAIN > 0, Y, -1), DOMAIN).save(tmp_path)
    assert Predictor.load(tmp_path).predict(frame).mask.all()


def test_too_few_labels_warn():
    with pytest.warns(UserWarning, match="needs at least 9 calibration rows, and there are 5"):
        model = SetClassifier().fit(X[:125], Y[:125], sample_domain=DOMAIN[:125])
    assert model.predict_set(NEW).all()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"y": np.eye(4)[Y]}, "should be a 1d array"),
        ({"y": Y[1:]}, "239 values for 240 samples"),
        ({"y": [1, "a"] * 120}, "mixes names and numbers"),
        ({"y": np.where(np.arange(240) == 3, -1, Y)}, "Row 3 is of a source"),
        ({"sample_domain": DOMAIN > 0}, "positive number"),
        ({"sample_domain": DOMAIN.clip(0)}, "holds a 0"),
        ({"sample_domain": np.repeat([1, -1, -2], [120, 60, 60])}, "2 targets"),
        ({"groups": [1, 2]}, "groups has 2 values"),
        ({"X": X[:, :, None]}, "dim 3"),
        ({"X": [[1, 2], [3]] * 120}, "inhomogeneous"),
        ({"X": {"a": 1}}, "Expected 2D array"),
    ],
)
def test_bad_arguments_are_input_errors(changes, words):
    with pytest.raises(InputError, match=words):
        SetClassifier().fit(**{"X": X, "y": Y, "sample_domain": DOMAIN} | changes)


def test_the_front_door_is_light():
    code = (
        "import sys, cpjdot; assert 'torch' not in sys.modules\n"
        "cpjdot.SetClassifier(0.5).fit([[0], [1], [2], [3]], [0, 0, 1, 1]).predict_set([[1]])\n"
        "assert not {'ray', 'mlflow', 'optuna'} & sys.modules.keys()\n"
        "assert {'cpjdot.predictor', 'cpjdot.models.embedding'} <= sys.modules.keys()\n"
        "assert not {'timm', 'transformers', 'huggingface_hub', 'pydicom'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[3])
