import math

import pytest
import torch
from torch.testing import assert_close

from cpjdot.methods.baselines import idmne
from cpjdot.methods.baselines.baseline import BALANCE
from cpjdot.methods.baselines.losses import pseudo_label_losses, pseudo_labels
from cpjdot.training.loop import run_steps
from tests.cpjdot.methods.stepping import logits_of, losses_at, prepared


@pytest.mark.parametrize(("share", "term"), [(1.0, "source"), (0.0, "shots")])
def test_unmixed_samples_give_their_own_cross_entropy(monkeypatch, share, term):
    monkeypatch.setattr(idmne, "mixing_share", lambda concentration: share)
    losses = losses_at(prepared("idmne", mixup_weight=1, confidence=1)[0], 0)
    assert_close(losses["sample_mixup"], BALANCE * losses[term])
    assert_close(losses["manifold_mixup"], BALANCE * losses[term])


def test_every_sample_enters_exactly_one_kind_of_self_regularisation():
    logits = logits_of([0.97, 0.02, 0.01], [0.5, 0.2, 0.3])
    labels, confident = pseudo_labels(logits, 0.95)
    positive = pseudo_label_losses(logits, labels, confident)
    assert positive.tolist() == pytest.approx([-math.log(0.97), 0], abs=1e-6)
    assert idmne.negative_losses(logits, confident).tolist() == pytest.approx([0, -math.log(0.8)])


def test_approaching_by_hand():
    pool, target = logits_of([0.9, 0.1], [0.5, 0.5]), logits_of([0.8, 0.2], [0.3, 0.7])
    labels, confident = pseudo_labels(pool, 0.85)
    loss = idmne.approaching_loss(pool, labels, confident, target, torch.tensor([0, 1]))
    assert loss.item() == pytest.approx(-(math.log(0.74) + math.log(1 - 0.34)) / 4, abs=1e-6)


def test_the_labelled_target_is_rebuilt_at_the_start_of_each_epoch():
    method, optimizer = prepared("idmne", confidence=0.4)
    list(run_steps(method, optimizer, range(1)))
    first = method.expanded.labels.clone()
    list(run_steps(method, optimizer, range(1, 8)))  # 120 rows in batches of 16
    assert torch.equal(method.expanded.labels, first)

    largest, labels = method.network(method.feed.features("unlabeled")).softmax(1).max(1)
    list(run_steps(method, optimizer, range(8, 9)))
    assert torch.equal(method.expanded.labels, labels.where(largest >= 0.4, -1))
    assert not torch.equal(method.expanded.labels, first)
