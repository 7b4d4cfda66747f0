import pytest
import torch
from torch.testing import assert_close

from cpjdot.transport.pool import class_cost, couple, neighbor_agreement, neighbor_graphs, walk

SHOTS = torch.tensor([[1.0, 0.0], [-1.0, 0.0]])
SHOT_LABELS = torch.eye(2)


def two_clusters(rows):
    """The first half of the pool lies near shot 0, and the second half near shot 1."""
    noise = 0.05 * torch.randn(rows, 2, generator=torch.Generator().manual_seed(0))
    labels = torch.arange(rows) // (rows // 2)
    return SHOTS[labels] + noise, labels


def test_a_sample_whose_only_neighbour_is_a_shot_takes_that_share_of_its_label():
    graphs = neighbor_graphs(SHOTS, torch.tensor([[1.0, 0.1], [-1.0, -0.1]]), neighbors=1)
    diffused = walk(graphs, SHOT_LABELS, torch.full((2, 2), 0.5), strength=0.8)
    assert_close(diffused, torch.tensor([[0.9, 0.1], [0.1, 0.9]]))


@pytest.mark.parametrize(("block_rows", "blocks"), [(100, 1), (25, 3)])
def test_neighbours_outvote_wrong_labels_in_every_block(monkeypatch, block_rows, blocks):
    monkeypatch.setattr("cpjdot.transport.pool.BLOCK_ROWS", block_rows)
    monkeypatch.setattr("cpjdot.transport.pool.CHUNK_ROWS", 16)
    pool, labels = two_clusters(60)
    graphs = neighbor_graphs(SHOTS, pool, neighbors=6)
    votes = SHOT_LABELS[labels]
    votes[[0, 1, 2, 59]] = 1 - votes[[0, 1, 2, 59]]
    diffused = walk(graphs, SHOT_LABELS, votes, strength=0.8)
    assert len(graphs) == blocks
    assert torch.equal(diffused.argmax(1), labels)
    assert_close(diffused.sum(1), torch.ones(60))


def test_agreement_is_one_for_clusters_and_none_for_chance_or_a_single_class():
    pool, labels = two_clusters(600)
    graphs = neighbor_graphs(SHOTS, pool, neighbors=5)
    at_random = torch.randint(2, (600,), generator=torch.Generator().manual_seed(1))
    agreements = [
        neighbor_agreement(graphs, SHOT_LABELS, SHOT_LABELS[votes]).item()
        for votes in (labels, at_random, torch.zeros_like(labels))
    ]
    assert agreements[0] == pytest.approx(1, abs=1e-4)
    assert agreements[1:] == pytest.approx([0, 0], abs=0.07)


@pytest.mark.parametrize("rows", [0, 1, 60])
def test_the_walk_needs_no_labelled_row(rows):
    pool, labels = two_clusters(60)
    graphs = neighbor_graphs(SHOTS[:0], pool[:rows], neighbors=6)
    votes = SHOT_LABELS[labels[:rows]]
    assert_close(walk(graphs, SHOT_LABELS[:0], votes, strength=0.8), votes)


@pytest.mark.parametrize(("strength", "first"), [(0, 0.8), (0.5, 2 / 3), (1, 0.5)])
def test_the_coupling_takes_identical_rows_that_far_towards_the_prior(strength, first):
    # Odds of 4 become 4 ** (1 − strength).
    cost = -torch.tensor([[0.8, 0.2]] * 3).log()
    coupling = couple(cost, torch.tensor([0.5, 0.5]), strength=strength)
    assert_close(coupling, torch.tensor([[first, 1 - first]] * 3))


def test_the_coupling_is_the_minimum_that_gradient_descent_finds():
    generator = torch.Generator().manual_seed(0)
    walked, predicted = torch.randn(2, 12, 3, generator=generator).double().softmax(2)
    prior = torch.tensor([0.7, 0.2, 0.1]).double()
    logits = torch.zeros_like(walked, requires_grad=True)
    for _ in range(300):
        plan = logits.softmax(1)
        cost = (plan * (plan.log() - 1.5 * walked.log() - 0.5 * predicted.log())).sum(1).mean()
        objective = cost + 3 * (plan.mean(0) * (plan.mean(0) / prior).log()).sum()
        with torch.no_grad():
            logits -= 3 * torch.autograd.grad(objective, logits)[0] / plan
    cost = class_cost(walked, predicted, lambda_a=1.5, lambda_cls=0.5)
    assert_close(couple(cost, prior, strength=3 / 4), logits.softmax(1), atol=1e-4, rtol=0)
