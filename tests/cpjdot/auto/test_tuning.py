"""A trial trains on no label of the target that calibrates, and resumes exactly."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
import torch

from cpjdot.auto.fit import Candidates, assess, fit_auto
from cpjdot.auto.tuning import halves, tune_view, view_features, with_tuned, with_tuning_defaults
from cpjdot.data.samples import Samples
from cpjdot.settings.loading import load_settings
from cpjdot.training import train
from tests import photos
from tests.synthetic import blob_task

TASK = blob_task(rows=60)
ASKED = load_settings("auto", {"train.steps": 9, "method.transport": True})
SETTINGS = with_tuning_defaults(ASKED, TASK)


def weights(task, settings=SETTINGS, **options):
    tensors = tune_view(settings, task, device="cpu", **options)[1].tensors
    return torch.cat([tensor.flatten() for tensor in tensors.values()])


def moved(samples, rows):
    return replace(samples, features=samples.features + rows[:, None])


def test_a_trial_sees_half_of_the_unlabelled_samples_and_none_that_calibrate_or_test():
    other, second = blob_task(rows=60, seed=1), halves(TASK.unlabeled, 0) == 1
    hidden = {part: other.part(part) for part in ("validation", "heldout")}
    same = replace(TASK, **hidden, unlabeled=moved(TASK.unlabeled, second))
    assert torch.equal(weights(same), weights(TASK))
    assert tune_view(SETTINGS, same)[0][-1].items() >= {
        (k, v) for k, v in tune_view(SETTINGS, TASK)[0][-1].items() if "validation" in k
    }
    seen = replace(TASK, unlabeled=moved(TASK.unlabeled, ~second))
    assert not torch.equal(weights(seen), weights(TASK))
    without = SETTINGS.override({"method.transport": False})
    assert torch.equal(weights(seen, without), weights(TASK, without))


@pytest.mark.parametrize("name", ["lambda_a", "lambda_cls", "lambda_c", "alpha"])
def test_each_searched_weight_changes_what_is_learnt(name):
    assert not torch.equal(weights(TASK, SETTINGS.override({f"method.{name}": 0.3})), weights(TASK))


def test_a_setting_that_is_searched_or_given_holds_even_at_its_general_default():
    assert (ASKED.train.optimizer, SETTINGS.train.optimizer) == ("sgd", "adamw")
    searched = SETTINGS.override({"train.optimizer": "sgd"})
    assert not torch.equal(weights(TASK, searched), weights(TASK))
    assert with_tuning_defaults(ASKED, TASK, ["train.optimizer"]) == searched


def test_a_tuned_view_finds_classes_that_the_columns_hide():
    """The class is the sign of a product of two columns, among many of pure noise."""
    generator = np.random.default_rng(0)

    def samples(rows, name):
        features = generator.normal(size=(rows, 30)).astype(np.float32)
        ids = np.array([f"{name}{row}" for row in range(rows)], dtype=object)
        return Samples(ids, (features[:, 0] * features[:, 1] > 0).astype(int), features=features)

    sizes = {"source": 1500, "labeled": 0, "unlabeled": 50, "validation": 60, "heldout": 300}
    task = replace(blob_task(classes=2), **{k: samples(n, k) for k, n in sizes.items()})
    settings = SETTINGS.override(
        {"method.transport": False, "train.steps": 300, "train.learning_rate": 0.004}
    )
    view = tune_view(settings, task)[1]
    task = with_tuned(task, {"trial 0": view_features(view, settings, task, device="cpu")})
    model = fit_auto([Candidates(task, [settings.method])], settings).model
    plain, tuned = (
        assess(model.with_views([at]), [task], settings.eval).sets(0.1).sum(1).mean()
        for at in (0, 2)
    )
    assert tuned < 1.25 < 1.5 < plain
    assert model.view_weights()[0] < 0.05


def stop(record):
    raise KeyboardInterrupt


def test_a_trial_on_images_resumes_exactly_and_keeps_only_its_own_blocks(tmp_path):
    model = photos.photo_settings(model__backbone=photos.BLOCKS, model__frozen=True).model
    changes = {"model": model.model_dump(mode="json") | {"layers": 2, "tuned_blocks": 1}}
    settings = SETTINGS.override(changes)
    task, checkpoint = photos.embedded(photos.photo_task(tmp_path), settings), tmp_path / "trial"
    with suppress(KeyboardInterrupt):
        weights(task, settings, checkpoint=checkpoint, on_report=stop)
    assert torch.equal(weights(task, settings, checkpoint=checkpoint), weights(task, settings))
    names = tune_view(settings, task)[1].tensors
    assert {name.split(".")[2] for name in names} == {"2"}


@pytest.mark.parametrize("method", ["st", "cpjdot-plus"])
def test_few_shot_methods_tune_the_last_blocks_alone(method, tmp_path):
    changes = {"model__backbone": photos.BLOCKS, "model__tuned_blocks": 1, "method__name": method}
    task, images = photos.photo_task(tmp_path), torch.zeros(2, 3, 14, 14)
    brief, longer = (
        train(photos.photo_settings(**changes, train__steps=steps), task).model for steps in (2, 6)
    )
    ours, theirs = (model.members[0].backbone.state_dict() for model in (brief, longer))
    changed = {name.split(".")[2] for name in ours if not torch.equal(ours[name], theirs[name])}
    assert changed == {"2"} and longer(images).shape == (2, 3)
