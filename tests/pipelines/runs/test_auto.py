"""A run of --config auto, from its folder to new predictions."""

from dataclasses import replace

import numpy as np
import pytest

from cpjdot import predictor
from cpjdot.auto.fit import Candidates, adapt
from cpjdot.errors import InputError
from cpjdot.files.storage import read_json
from cpjdot.predictor_pyfunc import _load_pyfunc
from cpjdot.settings.loading import load_settings
from pipelines.results.words import describe
from pipelines.runs.auto import run_recipes
from pipelines.runs.backlog import picking_warning, with_backlog
from pipelines.runs.perform import evaluate_runs, perform_run, write_run
from tests import photos
from tests.synthetic import blob_task

SETTINGS = load_settings("auto")
TASK = blob_task(shots=0, spread=0.6)
NAMES = np.array(TASK.classes)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("auto")
    write_run(folder, perform_run(SETTINGS, TASK), TASK)
    return folder


def summary_of(task, folder):
    return write_run(folder, perform_run(SETTINGS, task), task, report=False)


def test_errors_are_those_of_the_rows_and_the_folder_gives_its_summary_again(folder):
    summary = read_json(folder / "summary.json")
    mask = predictor.Predictor.load(folder).predict(TASK.heldout.features).mask
    rows = {"set_size": mask.sum(1), "coverage": mask[np.arange(120), TASK.heldout.labels]}
    assert summary["std_is"] == "standard error"
    for name, values in rows.items():
        assert summary[name]["std"] == pytest.approx(values.std() / 120**0.5)
    assert evaluate_runs([folder]).summary.items() <= summary.items()
    assert (folder / "plots/coverage_by_size.svg").exists()


def test_a_run_without_any_label_still_makes_its_report(tmp_path):
    task = SETTINGS.protocol.for_representation(TASK)
    assert (len(task.validation), len(task.heldout), len(task.unlabeled)) == (0, 0, 120)
    summary = write_run(tmp_path, perform_run(SETTINGS, task), task)
    assert "set_size" not in summary and "every set holds every class" in describe(summary)


def test_the_saved_model_gives_the_reported_sets_in_any_batch(folder):
    summary, model = read_json(folder / "summary.json"), predictor.Predictor.load(folder)
    prediction = model.predict(TASK.heldout.features)
    assert prediction.mask.sum(1).mean() == summary["set_size"]["mean"] > 1
    assert (
        prediction.mask[np.arange(120), TASK.heldout.labels].mean() == summary["coverage"]["mean"]
    )
    assert [model.predict(row).sets[0] for row in TASK.heldout.features[:9]] == prediction.sets[:9]
    bare = model.predict(TASK.heldout.features, 0.6, never_empty=False)
    np.testing.assert_array_equal(bare.mask, bare.p_values > 0.6)
    assert not bare.mask.any(1).all()
    assert model.predict(TASK.heldout.features, 0.6).mask.any(1).all()
    assert "holds reduced features" in (folder / "report.html").read_text()


def test_stored_ranks_serve_another_level_but_not_another_score(folder):
    summary = evaluate_runs([folder], {"eval.alpha": 0.02}).summary
    sets = predictor.Predictor.load(folder).predict(TASK.heldout.features, 0.02).mask
    assert summary["set_size"]["mean"] == sets.sum(1).mean()
    with pytest.raises(InputError, match=r"eval\.score was fixed"):
        evaluate_runs([folder], {"eval.score": "pas"})


def test_without_test_rows_coverage_is_not_called_measured(folder, tmp_path):
    summary = summary_of(TASK.without_heldout(), tmp_path)
    tested = read_json(folder / "summary.json")["set_size"]["mean"]
    assert summary["set_size"]["mean"] == pytest.approx(tested, abs=0.2)
    text = describe(summary)
    assert "120 both train and calibrate" in text
    assert "by construction" in text


def test_rounding_in_a_constant_inner_channel_does_not_move_a_sample():
    def with_layers(samples, shift):
        constant = np.full(len(samples), 1 + shift, np.float32)
        constant[:1] += 2e-7
        return replace(samples, layers=np.column_stack([samples.features, constant]))

    parts = {name: with_layers(TASK.part(name), 0) for name in ("source", "labeled", "unlabeled")}
    view = adapt([Candidates(replace(TASK, **parts), [SETTINGS.method])], SETTINGS).views[1]
    here, there = (view.project(with_layers(TASK.heldout, shift).layers) for shift in (0, 1e-6))
    assert (here - there).norm(dim=1).max() < 0.02


def test_extra_cases_do_not_count_in_what_a_view_is_worth():
    """They are mislabelled here, so that sets which have to cover them are larger."""
    rows, settings = TASK.validation, SETTINGS.override({"eval.protect": TASK.classes[0]})
    extra = (rows.labels > 0) & (np.arange(len(rows)) < 20)
    task = replace(TASK, validation=replace(rows, labels=np.where(extra, 0, rows.labels)))
    counted, left_out = (
        perform_run(settings, replace(task, extra_cases=ids)).extras.figures["views"][0]["set_size"]
        for ids in ((), tuple(rows.ids[extra]))
    )
    assert left_out < counted


def test_no_earlier_sets_remain_once_every_sample_has_a_label(tmp_path):
    (tmp_path / "sets.csv").touch()
    task = replace(TASK, unlabeled=TASK.unlabeled.take(slice(0)))
    with_backlog(tmp_path, perform_run(SETTINGS, task), task)
    assert not (tmp_path / "sets.csv").exists()


def test_the_backlog_says_what_picking_samples_out_of_it_can_cost(tmp_path):
    """10% of 120 + 60 samples may be missed, and those 18 are 15% of the 120."""
    extras = with_backlog(
        tmp_path, perform_run(SETTINGS, TASK), replace(TASK, picked_labels=60)
    ).extras
    assert "can be as low as 85.0%" in extras.remarks[1]
    assert picking_warning(5, 120, 0.1) is None


def test_sets_that_cannot_shrink_are_pointed_out(tmp_path):
    summary = summary_of(blob_task(shots=0, spread=3), tmp_path)
    assert "Sets can hardly shrink" in summary["notices"][0]


def test_recalibrating_equals_training_with_those_labels(folder, tmp_path):
    fresh = predictor.Predictor.load(folder).recalibrate(
        TASK.heldout.features, NAMES[TASK.heldout.labels]
    )
    fresh.save(tmp_path)
    swapped = replace(TASK, validation=TASK.heldout, heldout=TASK.validation)
    expected = perform_run(SETTINGS, swapped).outputs.ranks.p_values
    found = predictor.Predictor.load(tmp_path).predict(TASK.validation.features).p_values
    np.testing.assert_array_equal(found, expected)


def test_a_late_confidence_is_refused(folder):
    with pytest.raises(InputError, match=r"Train again with --set eval\.confidence=0\.9"):
        predictor.Predictor.load(folder).predict(TASK.heldout.features, confidence=0.9)


def test_copies_calibrate_once(folder):
    model, twice = predictor.Predictor.load(folder), TASK.heldout.take(np.arange(60) % 30)
    assert len(model.recalibrate(twice.features, NAMES[twice.labels]).calibration_labels) == 30


def another():
    return photos.tiny()


def test_a_model_on_two_backbones_predicts_photos(tmp_path):
    model = photos.photo_settings().model.model_dump(mode="json") | {"frozen": True}
    other = "tests.pipelines.runs.test_auto:another"
    views = {"image_size": 8}, {"image_size": 24, "backbone": other}
    recipes = [
        SETTINGS.override({"model": model | view, "method.recipe": "single"}) for view in views
    ]
    tasks = [photos.embedded(photos.photo_task(tmp_path / "photos"), own) for own in recipes]
    result = run_recipes(recipes, tasks)
    write_run(tmp_path / "run", result, tasks[0], report=False)
    paths = tasks[0].heldout.paths.tolist()
    with pytest.raises(InputError, match=f"--trust {other}"):
        predictor.Predictor.load(tmp_path / "run", trust=photos.TINY).predict(paths)
    loaded = predictor.Predictor.load(tmp_path / "run", trust=f"{photos.TINY},{other}")
    served = _load_pyfunc(str(tmp_path / "run/model")).predict(paths)
    assert served["set"].tolist() == loaded.predict(paths).sets
    assert [encoder.settings.image_size for encoder in loaded.representations] == [8, 24]
    found = loaded.predict(paths).probabilities
    np.testing.assert_allclose(found, result.outputs.ranks.probabilities, atol=0.03)
