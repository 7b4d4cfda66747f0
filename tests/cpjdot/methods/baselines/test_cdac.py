import math

import pytest
import torch

from cpjdot.methods.baselines.cdac import ramp, similar_pairs
from tests.cpjdot.methods.baselines.formulas import (
    CLASSES,
    bce,
    ce,
    p,
    some_but_not_all,
    supervised,
)
from tests.cpjdot.methods.stepping import prepared
from tests.cpjdot.methods.transcribed import Minimax, assert_follows


def transcription(method, batches, step):
    network = method.network
    yield supervised(network, batches)
    if step < 2:
        return
    weak, first, second = (p(network, view) for view in batches["pool"].views)
    largest = [set(z.argsort()[-2:].tolist()) for z in network.embed(batches["pool"].inputs)]
    similar = torch.tensor([[one == other for other in largest] for one in largest])
    confidence, guess = weak.max(1)
    weight = 7 * math.exp(-5 * (1 - min(step / 4, 1)) ** 2)
    yield {
        "clustering": Minimax(-2 * 0.3 * bce(weak @ first.T, similar).mean()),
        "pseudo_label": 2 * ((confidence >= 0.7) * ce(second, guess)).mean(),
        "consistency": 2 * weight * (first - second).square().sum(1).mean() / CLASSES,
    }


def test_the_step_follows_the_formulas():
    weights = {"clustering_weight": 0.3, "consistency_weight": 7}
    run = prepared(
        "cdac", top_k=2, confidence=0.7, warmup_fraction=0.1, ramp_fraction=0.2, **weights
    )
    assert some_but_not_all(assert_follows(*run, transcription, range(6)))


def test_pairs_are_similar_when_their_top_five_are_one_set_in_any_order():
    embeddings = torch.tensor([[9, 8, 7, 6, 5, 0, 1], [5, 6, 7, 8, 9, 1, 0], [9, 8, 7, 6, 0, 5, 1]])
    assert similar_pairs(embeddings.float(), 5).int().tolist() == [[1, 1, 0], [1, 1, 0], [0, 0, 1]]
    assert similar_pairs(embeddings[:, :3].float(), 5).all()


def test_the_published_consistency_weight():
    weights = [30 * ramp(step, 20_000) for step in (0, 10_000, 20_000, 50_000)]
    assert weights == pytest.approx([0.2021, 8.5951, 30, 30], abs=1e-4)
    assert ramp(0, 0) == 1
