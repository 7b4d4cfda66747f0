import torch

from tests.cpjdot.methods.baselines.formulas import (
    bce,
    beta,
    ce,
    expanded_batch,
    one_hot,
    p,
    some_but_not_all,
    supervised,
)
from tests.cpjdot.methods.stepping import prepared
from tests.cpjdot.methods.transcribed import assert_follows
from tests.synthetic import blob_task


def test_the_step_follows_the_formulas():
    members = {}

    def transcription(method, batches, step):
        network, source = method.network, batches["source"]
        if step % 3 == 0:  # 40 rows in batches of 16
            confidence, guess = p(network, method.feed.features("unlabeled")).max(1)
            members.clear()
            members.update({row: guess[row] for row in range(40) if confidence[row] >= 0.7})
        inputs, labels = expanded_batch(method, batches["labeled"], members)

        def mixup(before, after):
            share = beta(3.0)
            mixed = after(share * before(source.inputs) + (1 - share) * before(inputs))
            soft = share * one_hot(source.labels) + (1 - share) * one_hot(labels)
            return ce(mixed.softmax(1), soft).mean()

        weak, strong = (p(network, view) for view in batches["pool"].views)
        confidence, guess = weak.max(1)
        sure = confidence >= 0.7
        pairs = bce(weak @ p(network, inputs).T, guess[:, None] == labels)
        yield supervised(network, batches) | {
            "sample_mixup": 2 * 0.6 * mixup(torch.clone, network),
            "manifold_mixup": 2 * 0.6 * mixup(network.embed, network.classify),
            "positive": 2 * 0.2 * ce(strong, guess)[sure].sum() / 16,
            "negative": -2 * 0.2 * (1 - weak.amin(1))[~sure].log().sum() / 16,
            "approaching": 2 * 0.2 * pairs[sure].sum() / (16 * 8),
        }

    weights = {"mixup_weight": 0.6, "expansion_weight": 0.2}
    run = prepared("idmne", blob_task(rows=40), confidence=0.7, mixup_concentration=3, **weights)
    assert some_but_not_all(assert_follows(*run, transcription, range(5)))
    assert members
