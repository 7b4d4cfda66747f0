import pytest
import torch
from torch.nn import functional as F
from torch.testing import assert_close

from cpjdot.methods.baselines.cdac import clustering_loss, consistency_loss, ramp, similar_pairs
from tests.cpjdot.methods.stepping import gradients, logits_of, losses_at, prepared


def test_pairs_are_similar_when_their_top_five_are_one_set_in_any_order():
    embeddings = torch.tensor([[9, 8, 7, 6, 5, 0, 1], [5, 6, 7, 8, 9, 1, 0], [9, 8, 7, 6, 0, 5, 1]])
    assert similar_pairs(embeddings.float(), 5).int().tolist() == [[1, 1, 0], [1, 1, 0], [0, 0, 1]]


@pytest.mark.parametrize("width", [3, 7])
def test_similarity_is_symmetric_with_a_unit_diagonal(width):
    torch.manual_seed(0)
    similar = similar_pairs(torch.randn(40, width), 5)
    assert torch.equal(similar, similar.T)
    assert similar.diagonal().all()
    assert similar.sum() > 40


def test_the_head_raises_the_pair_loss_and_both_views_lower_it():
    network = prepared("cdac")[0].network
    weak, strong = network.embed(torch.randn(6, 12)), network.embed(torch.randn(6, 12))
    agreement = network.classify(weak).softmax(1) @ network.classify(strong).softmax(1).T
    plain = F.binary_cross_entropy(agreement, similar_pairs(weak, 2).float())
    loss = clustering_loss(network, weak, strong, 2)
    assert_close(loss, -plain)
    assert_close(gradients(loss, network.head), -gradients(plain, network.head))
    assert_close(gradients(loss, network.hidden), gradients(plain, network.hidden))


def test_the_published_consistency_weight():
    weights = [30 * ramp(step, 20_000) for step in (0, 10_000, 20_000, 50_000)]
    assert weights == pytest.approx([0.2021, 8.5951, 30, 30], abs=1e-4)
    assert ramp(0, 0) == 1


def test_consistency_is_the_squared_distance_per_class():
    first, second = logits_of([0.8, 0.2]), logits_of([0.5, 0.5])
    assert consistency_loss(first, second).item() == pytest.approx(0.09)
    assert consistency_loss(first, first) == 0


def test_no_confident_sample_gives_no_pseudo_label_loss():
    assert losses_at(prepared("cdac", confidence=1)[0], 5)["pseudo_label"] == 0
    assert losses_at(prepared("cdac", confidence=0)[0], 5)["pseudo_label"] > 0


def test_the_terms_on_the_pool_wait_for_the_warm_up():
    method, _ = prepared("cdac", warmup_fraction=0.5)
    assert set(losses_at(method, 9)) == {"source", "shots"}
    assert {"clustering", "pseudo_label", "consistency"} < set(losses_at(method, 10))
