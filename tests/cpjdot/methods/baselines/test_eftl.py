from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal
from torch.nn import functional as F
from torch.testing import assert_close

from cpjdot.methods.baselines import eftl
from cpjdot.training.loop import run_steps
from tests.cpjdot.methods.stepping import batches_at, losses_at, prepared
from tests.synthetic import blob_task


def clusters(rows):
    """Three clear clusters, their classes, and the logits of a model that is often wrong."""
    torch.manual_seed(0)
    labels = torch.arange(rows) % 3
    embeddings = 6 * F.one_hot(labels, 4) + torch.randn(rows, 4)
    return embeddings, labels, F.one_hot(labels) + torch.randn(rows, 3)


@pytest.mark.parametrize(("rows", "most"), [(30, 5), (1800, 40)])
def test_clustering_labels_at_most_kappa_samples_per_class_and_corrects_the_model(rows, most):
    embeddings, truth, logits = clusters(rows)
    labels, chosen = eftl.consistent_labels(embeddings, logits)
    assert torch.equal(labels[chosen], truth[chosen])
    assert not torch.equal(logits.argmax(1)[chosen], truth[chosen])
    assert all(1 <= count <= most for count in labels[chosen].bincount(minlength=3))


def test_a_pool_smaller_than_kappa_and_the_embedding_is_still_labelled():
    embeddings, truth, _ = clusters(3)
    labels, chosen = eftl.consistent_labels(embeddings, 9.0 * F.one_hot(truth))
    assert chosen.all()
    assert torch.equal(labels, truth)


def test_the_mixture_agrees_with_scipy():
    embeddings, _, logits = clusters(30)
    directions, probabilities = F.normalize(embeddings.double()), logits.double().softmax(1)
    points, expected = directions.numpy(), []
    for weights in probabilities.softmax(1).numpy().T:
        mean = np.average(points, 0, weights)
        covariance = (points - mean).T @ (points - mean) / 30 + 1e-6 * np.eye(4)
        expected.append(
            multivariate_normal(mean, covariance).logpdf(points) + np.log(weights.mean())
        )
    assert_close(eftl.mixture_logits(directions, probabilities).numpy(), np.array(expected).T)


def test_pseudo_labels_do_not_depend_on_any_true_target_label():
    def labelled_by(task):
        method, optimizer = prepared("eftl", task, source_fraction=0.5)
        list(run_steps(method, optimizer, range(12)))
        return method.expanded.labels

    task = blob_task()
    scrambled = {
        name: replace(task.part(name), labels=np.roll(task.part(name).labels, 1))
        for name in ("labeled", "validation", "heldout")
    }
    assert (labelled_by(task) >= 0).any()
    assert torch.equal(labelled_by(task), labelled_by(replace(task, **scrambled)))


def test_the_source_stage_gives_way_to_fixmme_and_the_schedule_restarts():
    method, _ = prepared("eftl", source_fraction=0.25, pseudo_labels=False)
    assert set(losses_at(method, 4)) == {"source"}
    assert set(losses_at(method, 5)) == {"source", "shots", "pseudo_label", "entropy"}
    assert method.expanded.count == 0
    assert [method.schedule_step(step) for step in (4, 5, 19)] == [4, 0, 14]


def test_labels_are_smoothed_for_the_source_and_not_for_the_target():
    method, _ = prepared("eftl", source_fraction=0, pseudo_labels=False, label_smoothing=0.2)
    batches = batches_at(method, 1)
    losses, source, shots = losses_at(method, 1, batches), batches["source"], batches["labeled"]
    soft = 0.8 * F.one_hot(source.labels) + 0.2 / 4
    assert_close(losses["source"], F.cross_entropy(method.network(source.inputs), soft))
    assert_close(losses["shots"], F.cross_entropy(method.network(shots.inputs), shots.labels))


def test_pseudo_labelled_samples_leave_the_pool():
    method, _ = prepared("eftl", source_fraction=0, confidence=0)
    assert losses_at(method, 1)["pseudo_label"] > 0
    method.expanded.assign(torch.zeros(120, dtype=torch.long), torch.ones(120, dtype=torch.bool))
    losses = losses_at(method, 1)
    assert losses["pseudo_label"] == losses["entropy"] == 0
