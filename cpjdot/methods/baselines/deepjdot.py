"""DeepJDOT: deep joint distribution optimal transport (Damodaran et al., ECCV 2018).

Each step couples a source batch with a pool batch, then lowers the cost of that coupling.
"""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn import functional as F

from cpjdot.feeds.feed import Batch, Draw
from cpjdot.methods.base import Update
from cpjdot.methods.baselines.baseline import Baseline, in_one_pass
from cpjdot.models.classifier import Classifier
from cpjdot.settings.baselines import DeepjdotSettings, JumbotSettings
from cpjdot.transport.costs import euclidean_cost

Options = TypeVar("Options", DeepjdotSettings, JumbotSettings)


def joint_cost(
    source: Tensor,
    target: Tensor,
    source_labels: Tensor,
    target_logits: Tensor,
    *,
    distance_weight: float,
    label_weight: float,
) -> Tensor:
    """Cᵢⱼ = η₁·‖zᵢ − zⱼ‖² + η₂·CE(p(xⱼ), yᵢ), from source to target embeddings."""
    log_likelihoods = target_logits.log_softmax(1).T.index_select(0, source_labels)
    return distance_weight * euclidean_cost(source, target) - label_weight * log_likelihoods


def exact_coupling(cost: Tensor) -> Tensor:
    """The optimal plan between uniform marginals. POT's network simplex runs on the CPU."""
    import ot  # takes seconds, and no other method needs it

    if not cost.isfinite().all():
        # The simplex would return a plan regardless; this lets the loop report the divergence.
        return torch.full_like(cost, torch.nan)
    # POT's default limit of 100,000 pivots would cut large batches short.
    plan = ot.emd([], [], cost.double().cpu().numpy(), numItermax=100 * cost.numel() + 100_000)
    return torch.from_numpy(plan).to(cost)


class JointTransport(Baseline[Options]):
    """Cross-entropy plus Σ γᵢⱼ·Cᵢⱼ. DeepJDOT and JUMBOT differ only in how they find γ."""

    @abstractmethod
    def coupling(self, cost: Tensor) -> Tensor:
        """γ for a cost that carries no gradient."""

    def new_network(self, **architecture: Any) -> Classifier:
        return self.network_with_head(self.options.head)

    def draws(self) -> dict[str, Draw]:
        draws = self.labeled_draws()
        if not self.options.use_shots:
            del draws["labeled"]
        return {**draws, "pool": Draw("unlabeled", self.settings.train.batch_size)}

    def updates(self, batches: Mapping[str, Batch], step: int) -> Iterator[Update]:
        parts = in_one_pass(self.network.embed, *(batch.inputs for batch in batches.values()))
        logits = dict(zip(batches, in_one_pass(self.network.classify, *parts), strict=True))
        if self.options.head == "cosine":
            # This head ignores length, so the cost could fall by shrinking every embedding to 0.
            parts = tuple(F.normalize(z, dim=1) * z.shape[1] ** 0.5 for z in parts)
        embeddings = dict(zip(batches, parts, strict=True))
        losses = {"source": F.cross_entropy(logits["source"], batches["source"].labels)}
        if self.options.use_shots:
            losses["shots"] = F.cross_entropy(logits["labeled"], batches["labeled"].labels)
        cost = joint_cost(
            embeddings["source"],
            embeddings["pool"],
            batches["source"].labels,
            logits["pool"],
            distance_weight=self.options.distance_weight,
            label_weight=self.options.label_weight,
        )
        plan = self.coupling(cost.detach())
        yield Update({**losses, "transport": (plan * cost).sum()}, {"mass": plan.sum()})


class Deepjdot(JointTransport[DeepjdotSettings]):
    def coupling(self, cost: Tensor) -> Tensor:
        return exact_coupling(cost)
