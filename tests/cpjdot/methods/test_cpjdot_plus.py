from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.nn import functional as F

from cpjdot.training import train
from tests.cpjdot.methods.stepping import batches_at, losses_at, prepared, small_settings
from tests.synthetic import blob_task


def trained(task, name="cpjdot-plus", **options):
    changes = {"train.steps": 150, "train.batch_size": 24, "model.hidden": 32}
    return train(small_settings(name, changes, **options), task, device="cpu")


def test_the_pool_joins_after_the_warm_up():
    method, _ = prepared("cpjdot-plus", warmup_fraction=0.25)
    assert losses_at(method, 4).keys() == {"source", "shots"}
    adaptation = {"alignment", "classification", "size", "teacher"}
    assert losses_at(method, 5).keys() == {"source", "shots"} | adaptation


def test_the_teacher_term_is_a_cross_entropy_under_the_prior_weighted_by_trust():
    method, _ = prepared("cpjdot-plus", lambda_teacher=3, refreshes=1)
    teacher, batches = method.teacher, batches_at(method, 10)
    teacher.trust.fill_(0.5)
    teacher.prior.copy_(torch.tensor([0.7, 0.1, 0.1, 0.1]))
    teacher.labels.copy_(F.one_hot(torch.arange(120) % 4))
    pool = batches["unlabeled"]
    posterior = F.normalize(method.network(pool.inputs).exp() * teacher.prior, p=1)
    expected = -3 * 0.5 * posterior[range(8), pool.rows % 4].log().mean()
    assert losses_at(method, 10, batches)["teacher"].item() == pytest.approx(expected.item())


def test_without_trust_set_control_adds_only_its_conflict_term():
    task = replace(blob_task(), conflicts=~np.eye(4, dtype=bool))
    method, _ = prepared("cpjdot-plus", task, lambda_conflict=1, refreshes=1)
    method.teacher.trust.zero_()
    acting = {name for name, loss in losses_at(method, 10).items() if loss > 0}
    assert acting == {"source", "shots", "conflict"}


@pytest.mark.parametrize("threshold", ["pool", "shots"])
def test_no_gradient_passes_through_the_threshold(threshold):
    method, _ = prepared("cpjdot-plus", threshold=threshold)
    (update,) = method.updates(batches_at(method, 3), 3)
    assert not update.readings["threshold"].requires_grad
    assert update.losses["size"].requires_grad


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
