from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.special import log_softmax, softmax
from scipy.stats import multivariate_normal
from torch.nn import functional as F
from torch.testing import assert_close

from cpjdot.methods.baselines import eftl
from cpjdot.training.loop import run_steps
from tests.cpjdot.methods.baselines.formulas import (
    CLASSES,
    ce,
    expanded_batch,
    one_hot,
    p,
    some_but_not_all,
)
from tests.cpjdot.methods.stepping import prepared
from tests.cpjdot.methods.transcribed import Minimax, assert_follows
from tests.synthetic import blob_task


def unit(rows):
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True)


def kmeans(points, probabilities):
    centres = unit(probabilities.T @ points)
    for _ in range(3):
        nearest = (points @ centres.T).argmax(1)
        for label in set(nearest):
            centres[label] = unit(points[nearest == label].mean(0))
    return points @ centres.T / 0.05


def mixture(points, probabilities):
    columns, ridge = [], 1e-6 * np.eye(points.shape[1])
    for weights in softmax(probabilities, 1).T:
        mean = np.average(points, 0, weights)
        law = multivariate_normal(mean, (points - mean).T @ (points - mean) / len(points) + ridge)
        columns.append(law.logpdf(points) + np.log(weights.mean()))
    return np.array(columns).T


def agreed_labels(network, pool):
    """{row: class}, for the rows among the κ = 5 likeliest of a class in both clusterings."""
    points = unit(network.embed(pool).detach().double().numpy())
    probabilities = p(network, pool).detach().double().numpy()
    first, second = (
        log_softmax(cluster(points, probabilities), 1).argsort(0)[-5:].T
        for cluster in (kmeans, mixture)
    )
    return {int(row): k for k in range(CLASSES) for row in set(first[k]) & set(second[k])}


@pytest.mark.parametrize("pseudo_labels", [True, False])
def test_the_step_follows_the_formulas(pseudo_labels):
    members = {}

    def transcription(method, batches, step):
        network, source, pool = method.network, batches["source"], batches["pool"]
        on_source = {"source": ce(p(network, source.inputs), one_hot(source.labels, 0.2)).mean()}
        if step < 3:
            yield on_source
            return
        if step == 3 and pseudo_labels:
            members.update(agreed_labels(network, method.feed.features("unlabeled")))
        inputs, labels = expanded_batch(method, batches["labeled"], members)
        yield on_source | {"shots": ce(p(network, inputs), labels).mean()}
        remaining = [row not in members for row in pool.rows.tolist()]
        weak, strong = (p(network, view[remaining]) for view in pool.views)
        confidence, guess = weak.max(1)
        yield {
            "pseudo_label": 2 * ((confidence >= 0.7) * ce(strong, one_hot(guess, 0.2))).mean(),
            "entropy": Minimax(2 * 0.3 * (weak * weak.log()).sum(1).mean()),
        }

    options = {"label_smoothing": 0.2, "confidence": 0.7, "entropy_weight": 0.3}
    task = blob_task(rows=40)
    method, optimizer = prepared(
        "eftl", task, source_fraction=0.15, pseudo_labels=pseudo_labels, **options
    )
    assert some_but_not_all(assert_follows(method, optimizer, transcription, range(6)))
    assert method.expanded.labels.tolist() == [members.get(row, -1) for row in range(40)]
    assert bool(members) == pseudo_labels
    assert [method.schedule_step(step) for step in (2, 3, 19)] == [2, 0, 16]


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


@pytest.mark.parametrize(
    ("ours", "formula"), [(eftl.kmeans_logits, kmeans), (eftl.mixture_logits, mixture)]
)
def test_each_clustering_follows_its_formula(ours, formula):
    torch.manual_seed(0)
    points, probabilities = (
        F.normalize(torch.randn(60, 4).double()),
        torch.randn(60, 3).double().softmax(1),
    )
    assert_close(
        ours(points, probabilities).numpy(), formula(points.numpy(), probabilities.numpy())
    )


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
