import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch

from cpjdot.settings import Settings
from cpjdot.training import train
from cpjdot.training.loop import prepare, run_steps
from tests.cpjdot.methods.stepping import losses_at, prepared, small_settings
from tests.synthetic import blob_task
from tune.space import load_space


def trained(task, name="cpjdot-plus", **options):
    changes = {"train.steps": 150, "train.batch_size": 24, "model.hidden": 32}
    return train(small_settings(name, changes, **options), task, device="cpu")


def test_the_pool_joins_after_the_warm_up():
    method, _ = prepared("cpjdot-plus", warmup_fraction=0.25)
    assert losses_at(method, 4).keys() == {"source", "shots", "ridge"}
    assert losses_at(method, 5).keys() == {"source", "shots", "ridge", "size", "teacher"}


@pytest.mark.parametrize(("steps", "reports", "merged"), [(20, 1, 1), (301, 3, 2), (301, 200, 1)])
def test_merged_steps_see_as_many_rows_and_leave_each_report_an_update(steps, reports, merged):
    settings = small_settings("cpjdot-plus", {"train.steps": steps, "train.reports": reports})
    method, optimizer = prepare(settings, blob_task(), torch.device("cpu"))
    logged = list(run_steps(method, optimizer, range(3, 9)))
    assert [bool(values) for values in logged] == [step % merged == 0 for step in range(3, 9)]
    assert (method.draws()["source"].size, optimizer.rate) == (8 * merged, 0.01 * merged)


def test_a_reduced_run_with_merged_steps_resumes_between_two_updates(monkeypatch, tmp_path):
    monkeypatch.setattr("cpjdot.methods.cpjdot_plus.LEAST_UPDATES", 5)
    settings = small_settings("cpjdot-plus", {"train.reports": 2}, components=8)
    task, stops = blob_task(), []

    def keep(record):
        stops.append(shutil.copy(tmp_path / "checkpoint", tmp_path / str(record["step"])))

    whole = train(settings, task, checkpoint=tmp_path / "checkpoint", on_report=keep).model
    # Other hardware may find the axes with other signs.
    found = torch.svd_lowrank
    monkeypatch.setattr(torch, "svd_lowrank", lambda *a: (*found(*a)[:2], -found(*a)[2]))
    resumed = train(settings, task, checkpoint=stops[0]).model
    assert whole.architecture.width == 12
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)


def test_the_model_gives_on_features_what_the_network_gives_on_their_components():
    method, _ = prepared("cpjdot-plus", blob_task(width=40), components=9)
    (features,), (components,) = (f.scan("validation") for f in (method.feed.original, method.feed))
    assert components.shape == (120, 9)
    expected = (method.average(components) + method.teacher.prior.log()).softmax(1)
    torch.testing.assert_close(method.model()(features).softmax(1), expected)


def test_components_keep_the_classes_of_wide_features():
    run = trained(blob_task(width=300, spread=0.5), components=10)
    assert run.history[-1]["validation/accuracy"] > 0.98


def test_a_recipe_brings_its_defaults_and_keeps_what_the_user_set():
    own = Settings().override({"method.lambda_c": 0.7})
    old = own.override({"method.recipe": "minibatch", "method.alpha": 0.02}).method
    assert (old.lambda_a, old.lambda_c, old.alpha, old.components) == (0.1, 0.7, 0.02, None)
    assert own.override({"method.recipe": "minibatch"}).override({"method.recipe": "pool"}) == own


def test_a_setting_that_the_recipe_ignores_is_named(caplog):
    prepared("cpjdot-plus", recipe="minibatch", solver="pot")
    assert not caplog.text
    prepared("cpjdot-plus", solver="pot")
    assert "method.solver" in caplog.text


def test_without_trust_set_control_adds_only_its_conflict_term():
    task = replace(blob_task(), conflicts=~np.eye(4, dtype=bool))
    method, _ = prepared("cpjdot-plus", task, lambda_conflict=1, refreshes=1)
    method.teacher.trust.zero_()
    acting = {name for name, loss in losses_at(method, 10).items() if loss > 0}
    assert acting == {"source", "shots", "ridge", "conflict"}


def test_a_balanced_clustered_pool_is_trusted_and_keeps_the_uniform_prior():
    run = trained(blob_task(spread=2, rows=300))
    assert (run.history[-1]["train/trust"], run.history[-1]["train/shift"]) == (1, 0)
    assert run.model.offset.softmax(0).tolist() == pytest.approx([0.25] * 4)


def test_a_pool_without_clusters_is_not_trusted():
    assert trained(blob_task(spread=0.1, width=100)).history[-1]["train/trust"] == 0


def test_an_imbalanced_prior_is_found_without_labels():
    prior = [0.7, 0.2, 0.05, 0.05]
    run = trained(blob_task(spread=2, rows=600, prior=prior))
    assert run.model.offset.softmax(0).tolist() == pytest.approx(prior, abs=0.04)


def test_a_class_that_the_target_lacks_is_not_forced_on_the_pool():
    task = blob_task(spread=2, rows=300, prior=[1 / 3, 1 / 3, 1 / 3, 0])
    run = trained(replace(task, labeled=task.labeled.take(task.labeled.labels < 3)))
    assert run.model.offset.softmax(0)[3] < 0.02
    assert run.history[-1]["validation/accuracy"] > 0.98


def test_sets_are_smaller_than_those_of_source_and_shots():
    task = blob_task(classes=6, width=20, shots=1, spread=0.8, rows=400)
    ours, theirs = (trained(task, name).history[-1] for name in ("cpjdot-plus", "st"))
    assert ours["validation/set_size"] < 0.95 * theirs["validation/set_size"]


def test_labels_of_validation_and_held_out_rows_never_reach_the_weights():
    task = blob_task()
    scrambled = {
        name: replace(task.part(name), labels=np.roll(task.part(name).labels, 1))
        for name in ("validation", "heldout")
    }
    settings = small_settings("cpjdot-plus", {"train.reports": 4})
    first, second = (train(settings, t, device="cpu") for t in (task, replace(task, **scrambled)))
    torch.testing.assert_close(first.model.state_dict(), second.model.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize(("recipe", "least"), [("pool", 0.4), ("minibatch", 0.005)])
def test_each_recipe_searches_around_its_own_defaults(recipe, least):
    settings = small_settings("cpjdot-plus", recipe=recipe)
    space = load_space("crm", settings)
    assert space.parameters["method.lambda_a"].low == least
    assert all(v in space.parameters[key] for key, v in space.starting_point(settings).items())
