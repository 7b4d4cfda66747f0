"""What every kind of model promises. To test a new kind, add its maker to `KINDS`."""

import copy
import pickle
import pickletools
from dataclasses import dataclass, replace

import numpy as np
import pytest

from cpjdot import InputError, Predictor
from cpjdot.auto.fit import assess
from cpjdot.auto.tuning import tune_view, view_features, with_tuned, with_tuning_defaults
from cpjdot.data.domain import Domain, texts
from cpjdot.data.samples import Task
from cpjdot.predictor_pyfunc import _load_pyfunc
from cpjdot.settings.loading import load_settings
from pipelines.results.audit import audit_model
from pipelines.runs.auto import run_auto
from pipelines.runs.perform import perform_run, save_run
from tests import photos
from tests.deployed import table_settings
from tests.synthetic import blob_task

TRUST = f"{photos.TINY},{photos.BLOCKS}"
TABLE = blob_task(rows=240, spread=0.5, prior=[0.45, 0.25, 0.2, 0.1])


@dataclass(frozen=True)
class Deployed:
    """A stored model, its task, and labelled samples that had no part in it."""

    folder: object
    task: Task
    new: Domain

    @property
    def calibration(self):
        every_label = self.load().card.method == "auto"
        return self.domain(self.task.validation if every_label else self.task.heldout)

    def load(self):
        return Predictor.load(self.folder, trust=TRUST)

    def domain(self, part):
        names = texts(np.array(self.task.classes)[part.labels])
        features = part.features if part.paths is None else None
        return Domain("samples", part.ids, names, features=features, paths=part.paths)


def from_run(folder, settings, task, new):
    if getattr(settings.method, "transport", False):  # as a search would
        view = tune_view(with_tuning_defaults(settings, task), task)[1]
        task = with_tuned(task, {"trial 1": view_features(view, settings, task, device="cpu")})
        save_run(folder, run_auto(settings, task, tuned={"trial 1": view}), task)
    else:
        save_run(folder, perform_run(settings, task), task)
    return Deployed(folder, task, Deployed(folder, task, None).domain(new))


def on_table(folder, settings):
    task = replace(TABLE, heldout=TABLE.heldout.take(slice(80)))
    task = replace(task, validation=task.validation.take(slice(80)))
    task = replace(task, unlabeled=task.unlabeled.take(slice(60)))
    return from_run(folder, settings, task, TABLE.heldout.take(slice(80, None)))


def on_photos(folder, settings):
    task = photos.photo_task(folder / "photos")
    task = photos.embedded(task, settings) if settings.model.frozen else task
    return from_run(folder, settings, task, photos.write_photos(folder / "new", 30, 5, 60))


def auto_on_photos(folder):
    model = photos.photo_settings(model__frozen=True).model.model_dump(mode="json")
    return on_photos(folder, load_settings("auto", {"model": model}))


SEARCHED = {"method.transport": True, "train.steps": 6}


def searched_on_photos(folder):
    model = photos.photo_settings(
        model__frozen=True, model__backbone=photos.BLOCKS, model__layers=2
    )
    settings = load_settings("auto", {"model": model.model.model_dump(mode="json"), **SEARCHED})
    return on_photos(folder, settings.override({"model.tuned_blocks": 2}))


KINDS = {
    "network": lambda folder: on_table(folder, table_settings(eval__repeats=2)),
    "auto": lambda folder: on_table(folder, load_settings("auto")),
    "auto, split": lambda folder: on_table(folder, load_settings("auto", {"eval.confidence": 0.5})),
    "fine-tuned network": lambda folder: on_photos(folder, photos.photo_settings()),
    "network on a frozen backbone": lambda folder: on_photos(
        folder, photos.photo_settings(model__frozen=True)
    ),
    "auto on photos": auto_on_photos,
    "searched": lambda folder: on_table(folder, load_settings("auto", SEARCHED)),
    "searched on photos": searched_on_photos,
    "network with tuned blocks": lambda folder: on_photos(
        folder,
        photos.photo_settings(
            model__backbone=photos.BLOCKS, model__tuned_blocks=1, train__steps=40
        ),
    ),
}


@pytest.fixture(scope="module", params=KINDS)
def deployed(request, tmp_path_factory):
    return KINDS[request.param](tmp_path_factory.mktemp("model"))


@pytest.fixture(scope="module")
def model(deployed):
    return deployed.load()


def joined(first, second):
    parts = {k: (vars(first)[k], vars(second)[k]) for k in ("ids", "labels", "features", "paths")}
    return replace(first, **{k: np.concatenate(v) for k, v in parts.items() if v[0] is not None})


def test_sets_follow_the_p_values_and_grow_as_alpha_falls(model, deployed):
    wide, narrow = (
        model.predict(deployed.new, alpha, never_empty=False, confidence=0) for alpha in (0.2, 0.7)
    )
    for prediction in (wide, narrow):
        assert np.array_equal(prediction.mask, prediction.p_values > prediction.alpha)
        np.testing.assert_allclose(prediction.probabilities.sum(1), 1, atol=1e-5)
    assert (wide.mask >= narrow.mask).all() and wide.mask.sum() > narrow.mask.sum()
    filled = model.predict(deployed.new, 0.7, never_empty=True, confidence=0).mask
    assert (filled >= narrow.mask).all()
    assert np.array_equal(filled.sum(1), narrow.mask.sum(1).clip(min=1))


def test_a_set_does_not_depend_on_the_batch(model, deployed, monkeypatch):
    together = model.predict(deployed.new, 0.3)
    monkeypatch.setattr("cpjdot.predictor.predictor.IMAGES_AT_ONCE", 5)
    assert np.array_equal(model.predict(deployed.new, 0.3).mask, together.mask)
    for rows in ([0], [7, 3], []):
        part = model.predict(deployed.new.take(np.array(rows, dtype=int)), 0.3)
        assert np.array_equal(part.mask, together.mask[rows])
        assert list(part.to_frame()) == list(together.to_frame())


def test_every_copy_of_a_model_gives_the_same_sets(model, deployed, tmp_path):
    new, pickled = deployed.new.take(np.arange(10)), pickle.dumps(model)
    model.save(tmp_path)
    expected = model.predict(new, 0.3)
    for other in (
        Predictor.load(tmp_path, trust=TRUST),
        pickle.loads(pickled),
        copy.deepcopy(model),
    ):
        assert np.array_equal(other.predict(new, 0.3).p_values, expected.p_values)
    served = _load_pyfunc(str(tmp_path)).predict(new, {"alpha": 0.3, "confidence": None})
    assert served["set"].tolist() == expected.sets
    words = {word for _, word, _ in pickletools.genops(pickled) if isinstance(word, str)}
    assert {word for word in words if word.startswith("cpjdot.")} == {"cpjdot.predictor.predictor"}


def test_a_model_knows_the_samples_that_made_it(model, deployed, caplog):
    model.predict(deployed.new)
    assert "used to train or calibrate" not in caplog.text
    task = deployed.task
    for samples in (*map(deployed.domain, (task.source, task.unlabeled)), deployed.calibration):
        assert "About 100% of these samples" in model.seen.notice(samples)
    fresh = model.recalibrate(deployed.new)
    assert fresh.seen.notice(deployed.new) and not fresh.seen.notice(deployed.calibration)


def test_samples_that_trained_never_recalibrate(model, deployed, caplog):
    source, pool = map(deployed.domain, (deployed.task.source, deployed.task.unlabeled))
    with pytest.raises(InputError, match="trained on all of these"):
        model.recalibrate(source)
    fresh = model.recalibrate(joined(source.take(np.arange(7)), deployed.new))
    assert "Left out 7 samples" in caplog.text
    expected = model.recalibrate(deployed.new)
    assert sorted(fresh.calibration_labels) == sorted(expected.calibration_labels)
    assert not fresh.calibration_seen and model.recalibrate(pool).calibration_seen


def test_added_labels_join_the_present_ones_once(model, deployed, caplog):
    first, second, rest = (
        deployed.new.take(np.arange(*ends)) for ends in ((9,), (9, 18), (18, 30))
    )
    added = model.recalibrate(first).recalibrate(joined(first, second), add=True)
    assert "Left out 9 samples that the model has already calibrated on" in caplog.text
    at_once = model.recalibrate(joined(first, second))
    assert len(added.calibration_labels) == 18
    assert np.array_equal(added.predict(rest).p_values, at_once.predict(rest).p_values)


def test_a_protected_class_is_ranked_among_its_own_cases(model, deployed, tmp_path):
    name, new = model.classes[1], deployed.new
    model.protecting(f"{name}:75%").save(tmp_path)
    protected = Predictor.load(tmp_path, trust=TRUST)
    prediction = protected.predict(new, 0.5, never_empty=False, confidence=0)
    cases = (model.calibration_labels == 1).sum()
    others = len(model.calibration_labels) - cases
    rows = np.where(np.arange(len(model.classes)) == 1, cases, others)
    steps = prediction.p_values * (rows + 1)
    np.testing.assert_allclose(steps, steps.round())
    levels = np.where(np.arange(len(rows)) == 1, 0.25, 0.5)
    assert np.array_equal(prediction.mask, prediction.p_values > levels)
    extra = new.take(new.labels == name)
    assert len(protected.recalibrate(extra, add=True).calibration_labels) == cases + others + len(
        extra
    )


def test_an_audit_is_quiet_on_fresh_samples_and_names_a_missed_class(model, deployed):
    new, name = deployed.new, model.classes[1]
    summary = audit_model(model.protecting(name), new).summary
    assert (summary["verdict"], summary["protected"][0]["name"]) == ("quiet", name)
    assert summary["protected"][0]["rows"] == (new.labels == name).sum()
    missed = new.take(~model.predict(new, 0.5).mask[:, 1])
    summary = audit_model(
        model, replace(missed, labels=texts([name] * len(missed))), alpha=0.5
    ).summary
    [short] = summary["short_classes"]
    assert (short["class"], short["covered"], short["rows"]) == (name, 0, len(missed))


def test_recalibrating_warns_of_labels_that_are_no_random_part(model, deployed, caplog):
    new = deployed.new
    hidden = replace(new, labels=np.where(np.arange(len(new)) < len(new) // 3, new.labels, None))
    assert model.recalibrate(hidden).card.caveats == model.card.caveats
    one_class = replace(new, labels=np.where(new.labels == model.classes[0], new.labels, None))
    assert model.recalibrate(one_class).card.caveats > model.card.caveats
    assert "do not look like a random draw" in caplog.text
    if new.paths is None:
        caplog.clear()
        twice = np.r_[:30, : len(new)]
        noise = np.random.default_rng(0).normal(0, 0.1, (len(twice), new.features.shape[1]))
        labels = np.where(np.arange(len(twice)) < 60, new.labels[twice], None)
        related = Domain("new", texts(map(str, range(len(twice)))), labels)
        related = replace(related, features=np.float32(new.features[twice] + noise))
        model.recalibrate(related, groups=twice)
        assert "related groups" not in caplog.text
        model.recalibrate(related)
        assert "related groups" in caplog.text


def test_a_searched_model_gives_the_reported_sets_and_serves_tables_with_fewer_views(
    tmp_path, caplog
):
    deployed = searched_on_photos(tmp_path)
    model, rows = deployed.load(), deployed.task.heldout
    images = deployed.domain(rows)
    ranks = assess(model.head.model, [deployed.task], model.card.eval)
    np.testing.assert_allclose(model.predict(images).probabilities, ranks.probabilities, atol=2e-3)
    assert "without the view" not in caplog.text

    table = replace(images, paths=None, features=rows.features)
    for samples, kept in ((replace(table, layers=rows.layers), [0, 1]), (table, [0])):
        ranks = assess(model.head.model.with_views(kept), [deployed.task], model.card.eval)
        assert np.array_equal(model.predict(samples).p_values, ranks.p_values)
        assert audit_model(model, samples).summary["verdict"] == "quiet"
    assert "without the views several layers, trial 1" in caplog.text
    with pytest.raises(InputError, match="layers that training had"):
        model.predict(replace(table, layers=rows.layers[:, :5]))
    model.recalibrate(table).save(tmp_path / "narrow")
    narrow = Predictor.load(tmp_path / "narrow", trust=TRUST)
    assert narrow.card.views == ("features",) and not narrow.card.tuned_views
    assert np.array_equal(narrow.predict(images).mask, narrow.predict(table).mask)
