"""MME: minimax entropy (Saito et al., ICCV 2019).

The head raises the entropy on the pool, which moves its class vectors towards the target. The
layers before it lower that entropy, which gathers the pool around those vectors.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from torch import Tensor

from cpjdot.feeds.feed import Batch, Draw
from cpjdot.methods.base import Update
from cpjdot.methods.baselines.baseline import BALANCE, Baseline, supervised_losses
from cpjdot.methods.baselines.losses import entropies, reverse_gradient
from cpjdot.models.classifier import Classifier
from cpjdot.settings.baselines import MmeSettings


def minimax_entropies(network: Classifier, embeddings: Tensor) -> Tensor:
    """−H(p) of each row. Descent on it raises H in the head, and lowers H before the head."""
    return -entropies(network.classify(reverse_gradient(embeddings)))


class Mme(Baseline[MmeSettings]):
    def new_network(self, **architecture: Any) -> Classifier:
        return self.network_with_head(self.options.head)

    def draws(self) -> dict[str, Draw]:
        return {**self.labeled_draws(), "pool": self.pool_draw("weak")}

    def updates(self, batches: Mapping[str, Batch], step: int) -> Iterator[Update]:
        yield Update(supervised_losses(self.network, batches["source"], batches["labeled"]))
        embeddings = self.network.embed(batches["pool"].inputs)
        entropy = minimax_entropies(self.network, embeddings).mean()
        yield Update({"entropy": BALANCE * self.options.entropy_weight * entropy})
