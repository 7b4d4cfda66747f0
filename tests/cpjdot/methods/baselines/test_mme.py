import torch
from torch.distributions import Categorical
from torch.testing import assert_close

from cpjdot.methods.baselines.baseline import BALANCE
from tests.cpjdot.methods.stepping import batches_at, gradients, losses_at, prepared


def test_the_head_raises_the_entropy_and_the_layers_before_it_lower_it():
    method, _ = prepared("mme", entropy_weight=0.3)
    network, batches = method.network, batches_at(method, 0)
    loss = losses_at(method, 0, batches)["entropy"]
    entropy = BALANCE * 0.3 * Categorical(logits=network(batches["pool"].inputs)).entropy().mean()
    assert gradients(entropy, network.hidden).norm() > 1e-3
    assert_close(gradients(loss, network.head), -gradients(entropy, network.head))
    assert_close(gradients(loss, network.hidden), gradients(entropy, network.hidden))


def test_cosine_logits_ignore_the_length_of_the_embedding_but_not_of_the_weights():
    network = prepared("mme", head="cosine")[0].network
    embeddings = torch.randn(5, 16)
    expected = embeddings / embeddings.norm(dim=1, keepdim=True) @ network.head.weight.T / 0.05
    assert_close(network.classify(embeddings), expected)
    assert_close(network.classify(7 * embeddings), expected)


def test_a_step_is_a_supervised_update_and_then_an_adversarial_one():
    method, _ = prepared("mme")
    updates = method.updates(batches_at(method, 0), 0)
    assert [set(update.losses) for update in updates] == [{"source", "shots"}, {"entropy"}]
