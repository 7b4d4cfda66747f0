import torch
from torch.testing import assert_close

from tests.cpjdot.methods.baselines.formulas import p, supervised
from tests.cpjdot.methods.stepping import prepared
from tests.cpjdot.methods.transcribed import Minimax, assert_follows


def test_the_step_follows_the_formulas():
    def transcription(method, batches, step):
        yield supervised(method.network, batches)
        pool = p(method.network, batches["pool"].inputs)
        entropy = -(pool * pool.log()).sum(1).mean()
        yield {"entropy": Minimax(-2 * 0.3 * entropy)}

    assert_follows(*prepared("mme", entropy_weight=0.3), transcription, range(2))


def test_cosine_logits_ignore_the_length_of_the_embedding_but_not_of_the_weights():
    network = prepared("mme", head="cosine")[0].network
    embeddings = torch.randn(5, 16)
    expected = embeddings / embeddings.norm(dim=1, keepdim=True) @ network.head.weight.T / 0.05
    assert_close(network.classify(embeddings), expected)
    assert_close(network.classify(7 * embeddings), expected)
