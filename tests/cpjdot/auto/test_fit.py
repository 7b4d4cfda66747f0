from dataclasses import replace

import numpy as np
import pytest
import torch

from cpjdot.auto.fit import Candidates, assess, fit_auto
from cpjdot.data.samples import Samples
from cpjdot.files.nested import to_tensors
from cpjdot.settings.auto import AutoSettings
from cpjdot.settings.loading import load_settings
from tests.synthetic import blob_task

SETTINGS = load_settings("auto")
SINGLE = [
    AutoSettings(recipe="single", **changes)
    for changes in ({}, {"source_weight": 2, "smoothing": 0.6}, {"ridge": 3})
]
VIEWS = [AutoSettings()]


def fit(task, settings=SETTINGS, recipes=VIEWS):
    return fit_auto([Candidates(task, recipes)], settings)


def sets_of(task, settings=SETTINGS, **options):
    ranks = assess(fit(task, settings, **options).model, [task], settings.eval)
    return ranks.sets(settings.eval.alpha, settings.eval.confidence)


@pytest.mark.parametrize("recipes", [VIEWS, SINGLE], ids=["views", "searched heads"])
@pytest.mark.parametrize("changes", [{}, {"eval.confidence": 0.5}], ids=["full", "split"])
def test_whichever_row_is_new_the_ranks_are_a_permutation(changes, recipes):
    """That is the guarantee, for the whole fit."""
    settings, task = SETTINGS.override(changes), blob_task(rows=16, shots=2, spread=0.5)
    ranks = []
    for new in np.eye(16, dtype=bool):
        own = replace(task, validation=task.heldout.take(~new), heldout=task.heldout.take(new))
        fitted = fit(own, settings, recipes)
        assert fitted.model.full == (not changes)
        ranks.append(assess(fitted.model, [own], settings.eval).below[0, own.heldout.labels[0]])
    assert sorted(ranks) == list(range(16))


def test_test_rows_change_nothing():
    task = blob_task(rows=30)
    other = replace(task, heldout=blob_task(rows=30, seed=1).heldout)
    ours, theirs = (to_tensors(fit(each).model, "") for each in (task, other))
    assert all(torch.equal(ours[name], theirs[name]) for name in ours)


def test_labels_that_calibrate_also_teach():
    """The target's classes are the source's in another order, so only its labels can be right."""
    task = blob_task(rows=100, shots=0, spread=1.5)
    shuffled = replace(task, source=task.source.take(slice(20)))
    shuffled = replace(shuffled, source=replace(shuffled.source, labels=(np.arange(20) + 1) % 4))
    sets = sets_of(shuffled)
    assert sets.sum(1).mean() < 1.3
    assert sets[np.arange(100), task.heldout.labels].mean() > 0.85


def test_a_table_of_two_columns_keeps_the_distance_from_its_centre():
    generator = np.random.default_rng(0)

    def rings(rows):
        labels, angle = generator.integers(2, size=rows), generator.uniform(0, 7, rows)
        radius = 1 + 2 * labels + generator.normal(0, 0.2, rows)
        features = np.float32(radius * [np.cos(angle), np.sin(angle)]).T
        return Samples(np.arange(rows).astype(str).astype(object), labels, features=features)

    parts = {"source": 80, "labeled": 0, "unlabeled": 80, "validation": 40, "heldout": 200}
    task = replace(blob_task(classes=2), **{part: rings(rows) for part, rows in parts.items()})
    ranks = assess(fit(task).model, [task], SETTINGS.eval)
    assert (ranks.probabilities.argmax(1) == task.heldout.labels).mean() > 0.97


@pytest.mark.parametrize("pool", [0, 1, 5])
@pytest.mark.parametrize("labels", [0, 1, 8])
def test_too_few_labels_give_full_sets_with_any_pool(pool, labels):
    task = blob_task(rows=20, shots=0)
    few = {
        "unlabeled": task.unlabeled.take(slice(pool)),
        "validation": task.validation.take(slice(labels)),
    }
    assert all(sets_of(replace(task, **few), recipes=own).all() for own in (VIEWS, SINGLE))


def test_a_class_without_target_labels_is_predicted_from_the_source():
    task = blob_task(rows=150, shots=0, spread=1.5)
    task = replace(task, validation=task.validation.take(task.validation.labels != 3))
    assert sets_of(task)[task.heldout.labels == 3, 3].mean() > 0.8


def test_a_search_finds_the_backbone_that_knows_the_classes():
    good = blob_task(rows=80, shots=0, spread=1.5)
    generator = np.random.default_rng(0)
    noise = {
        name: replace(part, features=np.float32(generator.normal(size=(len(part), 7))))
        for name, part in vars(good).items()
        if isinstance(part, Samples)
    }
    tasks = [replace(good, **noise), good]
    fitted = fit_auto([Candidates(task, SINGLE[:1]) for task in tasks], SETTINGS)
    assert fitted.head >= 2
    assert assess(fitted.model, tasks, SETTINGS.eval).sets(0.1).sum(1).mean() < 1.2


def test_set_control_class_wise_calibration_and_pas_each_do_their_job():
    conflicts = np.kron(1 - np.eye(2), np.ones((2, 2))).astype(bool)
    task = blob_task(rows=400, shots=0, spread=0.45, prior=[0.6, 0.25, 0.1, 0.05])
    task = replace(task, conflicts=conflicts, source=task.source.take(slice(200)))
    model, labels = fit(task).model, task.heldout.labels

    def sets(**changes):
        return assess(model, [task], SETTINGS.override({"eval": changes}).eval).sets(0.1)

    def mixed(sets):
        return (sets[:, :2].any(1) & sets[:, 2:].any(1)).mean()

    def rare(sets):
        return sets[np.arange(400), labels][labels >= 2].mean()

    plain = sets()
    assert mixed(sets(conflict_penalty=1)) < 0.8 * mixed(plain)
    assert min(rare(sets(score="pas")), rare(sets(calibration="class"))) > rare(plain) + 0.1


def test_rows_that_only_train_count_as_those_that_also_calibrate():
    """Without smoothing, in which the heads differ, the two ways give the same regressions."""
    task, recipes = blob_task(rows=20, shots=0), [AutoSettings(smoothing=0)]
    both = fit(task, recipes=recipes).model
    new, rows = [task.heldout.features] * 2, task.validation
    trained = both.calibrated([rows.features[:0]] * 2, rows.labels[:0], full=True)
    trained = replace(
        trained.trained([rows.features] * 2, rows.labels), evidence=both.weights.log()
    )
    np.testing.assert_allclose(trained.probabilities(new), both.probabilities(new), atol=1e-3)


@pytest.mark.parametrize(
    ("useful", "view"), [("layers", "several layers"), ("side", "image and sheet")]
)
def test_the_labels_find_the_view_that_knows_the_classes(useful, view):
    task, generator = blob_task(rows=80, shots=0, spread=1.5), np.random.default_rng(0)
    parts = {}
    for name, part in vars(task).items():
        if isinstance(part, Samples):
            noise = np.float32(generator.normal(size=(len(part), 30)))
            parts[name] = replace(
                part, **{"features": noise, "layers": noise, useful: part.features}
            )
    model = fit(replace(task, **parts)).model
    assert model.views[model.view_weights().argmax()].name == view
    assert model.view_weights().max() > 0.95


def test_trees_pick_the_two_columns_that_matter_out_of_many():
    task, generator = blob_task(rows=150, shots=0, width=2, spread=3), np.random.default_rng(0)
    parts = {
        name: replace(part, features=np.float32(np.c_[part.features, noise]))
        for name, part in vars(task).items()
        if isinstance(part, Samples)
        for noise in [10 * generator.normal(size=(len(part), 60))]
    }
    task = replace(task, **parts)
    assert sets_of(task).sum(1).mean() < 0.75 * sets_of(task, recipes=SINGLE[:1]).sum(1).mean()
