import pytest
import torch
from torch.testing import assert_close

from cpjdot.methods import diffusion
from cpjdot.methods.diffusion import diffuse, neighbor_agreement, neighbor_graphs

SHOTS = torch.tensor([[1.0, 0.0], [-1.0, 0.0]])
SHOT_LABELS = torch.eye(2)


def two_clusters(rows):
    """The first half of the pool lies near shot 0, and the second half near shot 1."""
    noise = 0.05 * torch.randn(rows, 2, generator=torch.Generator().manual_seed(0))
    labels = torch.arange(rows) // (rows // 2)
    return SHOTS[labels] + noise, labels


def test_a_sample_whose_only_neighbour_is_a_shot_takes_that_share_of_its_label():
    graphs = neighbor_graphs(SHOTS, torch.tensor([[1.0, 0.1], [-1.0, -0.1]]), neighbors=1)
    diffused = diffuse(graphs, SHOT_LABELS, torch.full((2, 2), 0.5), strength=0.8)
    assert_close(diffused, torch.tensor([[0.9, 0.1], [0.1, 0.9]]))


@pytest.mark.parametrize(("block_rows", "blocks"), [(100, 1), (25, 3)])
def test_neighbours_outvote_wrong_labels_in_every_block(monkeypatch, block_rows, blocks):
    monkeypatch.setattr(diffusion, "BLOCK_ROWS", block_rows)
    pool, labels = two_clusters(60)
    graphs = neighbor_graphs(SHOTS, pool, neighbors=6)
    votes = SHOT_LABELS[labels]
    votes[[0, 1, 2, 59]] = 1 - votes[[0, 1, 2, 59]]
    diffused = diffuse(graphs, SHOT_LABELS, votes, strength=0.8)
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
