"""The estimator in pipelines and searches, and on labels and frames as people have them."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.feature_selection import SelectKBest
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from cpjdot import InputError, SetClassifier, predict_set
from cpjdot.predictor.inputs import as_samples
from tests.cpjdot.estimator.test_classifier import DOMAIN, NEW, TASK, X, Y
from tests.generated import write_image
from tests.photos import photo_settings


@pytest.fixture(scope="module")
def fitted():
    return SetClassifier().fit(X, Y, sample_domain=DOMAIN)


@pytest.fixture
def quiet():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        yield


def test_skada_pipelines(fitted):
    with sklearn.config_context():  # importing SKADA turns metadata routing on
        from skada import make_da_pipeline

        sklearn.set_config(enable_metadata_routing=True)
        with pytest.warns(UserWarning) as caught:
            make_da_pipeline(SetClassifier()).fit(X, Y.copy(), sample_domain=DOMAIN)
        assert any("mask_target_labels=False" in str(warning.message) for warning in caught)
        pipeline = make_da_pipeline(SetClassifier(), mask_target_labels=False)
        pipeline.fit(X, Y, sample_domain=DOMAIN)
        target = {"sample_domain": np.full(len(NEW), -1)}
        assert (predict_set(pipeline, NEW) == fitted.predict_set(NEW, **target)).all()
        assert (pipeline.predict(NEW, **target) == fitted.predict(NEW, **target)).all()
        labels = TASK.heldout.labels
        assert pipeline.score(NEW, labels, **target) == fitted.score(NEW, labels)


def test_only_labelled_rows_are_scored(fitted):
    guesses = fitted.predict(NEW[:4])
    labels = [guesses[0], (guesses[1] + 1) % 4, -1, None]
    assert fitted.score(NEW[:4], labels) == 0.5
    assert fitted.score(NEW[:4], labels, sample_weight=[3, 1, 9, 9]) == 0.75
    with pytest.raises(InputError, match="nothing to score"):
        fitted.score(NEW[:2], [-1, -1])


def test_steps_and_searches_that_spend_the_labels_are_named(quiet):
    rows, labels = X[:120], Y[:120]
    scaled = make_pipeline(StandardScaler(), SetClassifier()).fit(rows, labels)
    assert (
        predict_set(scaled, NEW, 0.2) == scaled[1].predict_set(scaled[0].transform(NEW), 0.2)
    ).all()
    with pytest.warns(UserWarning, match="step SelectKBest learnt from the labels"):
        make_pipeline(SelectKBest(k=2), SetClassifier()).fit(rows, labels)
    search = GridSearchCV(
        SetClassifier(), {"random_state": [0, 1]}, cv=KFold(2, shuffle=True, random_state=0)
    )
    with pytest.warns(UserWarning, match="GridSearchCV chose .* metadata routing") as caught:
        search.fit(rows, labels)
    assert len(caught) == search.best_estimator_.predictor_.card.caveats == 1
    assert predict_set(search, NEW).shape == (len(NEW), 4)


def test_a_generator_seeds_it():
    first, second = (
        SetClassifier(random_state=np.random.RandomState(seed)).fit(X[:120], Y[:120])
        for seed in (1, 2)
    )
    assert first.predictor_.card.seed != second.predictor_.card.seed


def named(marker, names="abcd"):
    return [
        marker if y < 0 else (names if d < 0 else "abcd")[y] for y, d in zip(Y, DOMAIN, strict=True)
    ]


@pytest.mark.parametrize(
    "labels",
    [
        *map(named, ["?", "NA", "none", "nan"]),
        named(None, "ABCD"),
        Y.astype(np.uint8),
        ["?" if y < 0 else y for y in Y],
    ],
)
def test_the_commands_markers_mean_no_label(fitted, labels, quiet):
    other = SetClassifier().fit(X, labels, sample_domain=DOMAIN)
    assert (other.predict_set(NEW) == fitted.predict_set(NEW)).all()


@pytest.mark.parametrize(
    ("marker", "domain", "words", "classes"),
    [
        ("unknown", DOMAIN, "is read as no label", 4),
        ("todo", DOMAIN, r"Only the target has the classes todo \(60\)", 5),
        ("?", None, "is read as no label", 4),
        ("none", None, "is taken for a class", 5),
    ],
)
def test_doubtful_labels_warn(marker, domain, words, classes):
    with pytest.warns(UserWarning) as caught:
        model = SetClassifier().fit(X, named(marker), sample_domain=domain)
    assert any(re.search(words, str(warning.message)) for warning in caught)
    assert len(model.classes_) == classes


def test_255_is_a_class_where_it_can_be_no_marker_and_else_draws_a_warning():
    rows, greys = X[:120], np.array([0, 85, 170, 255], np.uint8)[Y[:120]]
    model = SetClassifier().fit(rows, greys, np.repeat([1, -1], 60))
    assert model.classes_.tolist() == [0, 85, 170, 255]
    assert model.score(rows, greys) == (model.predict(rows) == greys).mean()
    assert SetClassifier().fit(rows, greys // 255 * 255).classes_.tolist() == [0, 255]
    with pytest.warns(UserWarning) as caught:
        assert SetClassifier().fit(rows, greys).classes_.tolist() == [0, 85, 170]
    assert any("255 is read as no label" in str(warning.message) for warning in caught)


def test_a_marker_is_a_class_if_it_is_one_of_two_labels():
    with pytest.warns(UserWarning, match="- is taken for a class"):
        model = SetClassifier().fit(X[:120], np.where(Y[:120] < 2, "+", "-"))
    assert model.classes_.tolist() == ["+", "-"]


@pytest.mark.filterwarnings("ignore:The target's label unknown")
@pytest.mark.parametrize("labels", [np.array(named("unknown")), Y.astype(np.uint8)])
def test_what_fit_reads_as_no_label_is_not_scored(fitted, labels):
    model = SetClassifier().fit(X, labels, sample_domain=DOMAIN)
    assert model.score(X, labels) == fitted.score(X, Y)


@pytest.mark.parametrize("as_column", [True, False])
def test_blank_groups_are_judged_by_the_target_alone(as_column):
    def warnings_of(patients):
        frame = pd.DataFrame(X).add_prefix("x")
        rows, groups = (frame.assign(patient=patients), None) if as_column else (frame, patients)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            SetClassifier().fit(rows, Y, DOMAIN, groups)
        return " ".join(str(warning.message) for warning in caught)

    row = np.arange(len(X))
    patients, in_target = np.array([f"P{n}" for n in row // 4], object), np.asarray(DOMAIN) < 0
    first_rows_only = np.where(in_target & (row % 4 > 0), None, patients)
    assert f"of {in_target.sum()} rows are blank" in warnings_of(first_rows_only)
    assert "blank" not in warnings_of(np.where(in_target, row.astype(str), None))


def test_a_pipeline_that_hides_the_patients_warns(quiet):
    frame = pd.DataFrame(X[:120]).add_prefix("x").assign(patient_id=np.arange(120) // 2)
    pipeline = make_pipeline(StandardScaler(), SetClassifier())
    with pytest.warns(UserWarning, match="hide the column patient_id"):
        pipeline.fit(frame, Y[:120])
    make_pipeline(SetClassifier()).fit(frame, Y[:120])
    with sklearn.config_context(enable_metadata_routing=False):
        pipeline.fit(frame, Y[:120], setclassifier__groups=frame["patient_id"])


def test_recalibrating_warns_of_a_skipped_class_map_and_of_blank_groups(fitted, caplog):
    swap = {"data.target_class_map": {"0": "1", "1": "0"}}
    swapped = SetClassifier(settings=swap).fit(X, Y, sample_domain=DOMAIN)
    labels = TASK.heldout.labels
    fitted.predictor_.recalibrate(NEW, labels)
    assert "class map" not in caplog.text
    swapped.predictor_.recalibrate(NEW, labels)
    assert "class map turns 0 to 1, 1 to 0" in caplog.text
    groups = [None if row % 4 else row for row in range(len(NEW))]
    assert fitted.predictor_.recalibrate(NEW, labels, groups=groups).card.caveats == 1
    assert "blank in the argument groups" in caplog.text


def test_a_frame_keeps_the_columns_that_only_look_suspect():
    frame = pd.DataFrame({"x": X[:120, 0], "day": range(120), "class": np.arange(120) % 3})
    frame = frame.assign(group=["low", "high"] * 60, grade=["1", "2", "3a"] * 40, scan_id=7)
    frame = frame.assign(band=pd.cut(X[:120, 1], 3), path=["in", "in", "out"] * 40)
    with pytest.warns(UserWarning) as caught:
        card = SetClassifier().fit(frame, Y[:120]).predictor_.card
    assert card.coding.number_names == ("x", "day", "class")
    assert set(card.coding.category_names) == {"group", "grade", "band", "path"}
    told = " ".join(str(warning.message) for warning in caught)
    assert all(
        words in told for words in ("day (numbers", "scan_id (named", "column group", "grade")
    )


def test_patients_in_paths_and_side_columns_of_images(tmp_path):
    names = [f"case7/patient_{row // 2}/{row}.png" for row in range(48)]
    frame = pd.DataFrame({"path": [str(write_image(tmp_path / name)) for name in names]})
    frame["age"] = np.arange(48) + 20.5
    model = photo_settings().model.model_dump(mode="json") | {"frozen": True}
    estimator = SetClassifier(0.3, settings={"model": model, "data.side_columns": ["age"]})
    predictor = estimator.fit(frame, np.arange(48) // 2 % 2, np.repeat([1, -1], 24)).predictor_
    assert len(predictor.calibration_labels) == 12
    assert as_samples(frame[:2], predictor.card).side.tolist() == [[20.5], [21.5]]
    assert as_samples(frame["path"][:2], predictor.card).side is None


def test_fractions_named_like_an_id_stay_a_feature():
    frame = pd.DataFrame({"x": X[:120, 0], "NO": X[:120, 1], "scan_id": [np.nan, *range(119)]})
    with pytest.warns(UserWarning) as caught:
        card = SetClassifier().fit(frame, Y[:120]).predictor_.card
    assert card.feature_names == ("x", "NO")
    assert any("meant as features: NO" in str(warning.message) for warning in caught)


def test_numbered_columns_in_reverse_draw_a_warning(fitted, caplog):
    frame = pd.DataFrame(NEW)
    fitted.predictor_.predict(frame)
    assert "taken in their order" not in caplog.text
    fitted.predictor_.predict(frame.iloc[:, ::-1])
    assert "taken in their order" in caplog.text
    with pytest.warns(UserWarning, match="taken in their order"):
        fitted.predict_set(frame.iloc[:, ::-1])


def test_a_model_fitted_with_groups_asks_for_them_when_it_recalibrates(caplog):
    predictor = SetClassifier().fit(X, Y, DOMAIN, groups=np.arange(len(X)) // 2).predictor_
    predictor.recalibrate(NEW, TASK.heldout.labels, groups=range(len(NEW)))
    assert "names no groups" not in caplog.text
    assert predictor.recalibrate(NEW, TASK.heldout.labels).card.caveats == 1
    assert "names no groups" in caplog.text
