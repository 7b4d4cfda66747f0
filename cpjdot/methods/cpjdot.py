"""CP-JDOT as published (Giannopoulos, Shen and Zavlanos, 2026). See docs/research/method.md."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.nn import functional as F

from cpjdot.conformal.smooth import smooth_membership, smooth_threshold
from cpjdot.data.samples import Task
from cpjdot.errors import InputError
from cpjdot.feeds.feed import Batch, Draw, Feed
from cpjdot.methods.base import Method, Update
from cpjdot.methods.conformal_risk import conflict_cost, mean_set_size, miss_cost, training_scores
from cpjdot.settings import Settings
from cpjdot.settings.methods import TransportSettings
from cpjdot.transport.costs import euclidean_cost, got_cost
from cpjdot.transport.sinkhorn import solve

Options = TypeVar("Options", bound=TransportSettings)


class Outputs(NamedTuple):
    """What the network makes of one batch."""

    embeddings: Tensor
    logits: Tensor
    labels: Tensor


class Cpjdot(Method[Options]):
    conflicts: Tensor | None

    def __init__(self, options: Options, settings: Settings, task: Task, feed: Feed) -> None:
        if options.lambda_conflict and task.conflicts is None:
            raise InputError(
                "method.lambda_conflict needs to know which classes conflict. "
                "Set data.class_groups or data.conflicts, or leave it at 0."
            )
        super().__init__(options, settings, task, feed)
        conflicts = None if task.conflicts is None else torch.tensor(task.conflicts).float()
        self.register_buffer("conflicts", conflicts, persistent=False)

    def draws(self) -> dict[str, Draw]:
        size = self.settings.train.batch_size
        return {
            "source": Draw("source", size, balanced=True),
            "labeled": Draw("labeled", None),
            "unlabeled": Draw("unlabeled", size),
        }

    def updates(self, batches: Mapping[str, Batch], step: int) -> Iterator[Update]:
        source, shots, pool = self.outputs(batches)
        scores = training_scores(pool.logits, self.options.score)
        risk = self.conformal_risk(source, pool, scores, self.shot_threshold(shots))
        yield Update(self.supervised(source, shots) | risk.losses, risk.readings)

    def supervised(self, source: Outputs, shots: Outputs) -> dict[str, Tensor]:
        losses = {"source": F.cross_entropy(source.logits, source.labels)}
        if weight := self.options.lambda_shots:
            losses["shots"] = weight * F.cross_entropy(shots.logits, shots.labels)
        return losses

    def outputs(self, batches: Mapping[str, Batch]) -> tuple[Outputs, ...]:
        """Source, shots and pool from one pass, so that they share BatchNorm statistics."""
        parts = [batches[name] for name in ("source", "labeled", "unlabeled")]
        sizes = [len(part.rows) for part in parts]
        embeddings = self.network.embed(torch.cat([part.inputs for part in parts]))
        logits = self.network.classify(embeddings)
        if self.network.architecture.head == "cosine":
            embeddings = F.normalize(embeddings, dim=1)  # align what the head sees
        labels = (part.labels for part in parts)
        return tuple(map(Outputs, embeddings.split(sizes), logits.split(sizes), labels))

    def shot_threshold(self, shots: Outputs) -> Tensor:
        options = self.options
        scores = training_scores(shots.logits, options.score).gather(1, shots.labels[:, None])
        return smooth_threshold(scores[:, 0], options.alpha, temperature=options.sort_temperature)

    def conformal_risk(
        self,
        source: Outputs,
        pool: Outputs,
        scores: Tensor,
        threshold: Tensor,
        source_marginal: Tensor | None = None,
    ) -> Update:
        """The alignment, classification and size terms, for the pool's `scores` at a threshold."""
        options = self.options
        membership = smooth_membership(scores, threshold, temperature=options.sigmoid_temperature)
        miss = miss_cost(membership, source.labels)
        geometry = self._geometry(source, pool)
        with torch.no_grad():
            coupling = solve(
                options.lambda_a * geometry + options.lambda_cls * miss,
                entropy_weight=options.entropy_weight,
                marginal_penalty=options.marginal_penalty,
                source_marginal=source_marginal,
                solver=options.solver,
            )
        losses = {
            "alignment": (options.lambda_a * coupling.plan * geometry).sum(),
            "size": options.lambda_c * mean_set_size(membership),
        }
        weight = options.lambda_cls
        if options.lambda_conflict and self.conflicts is not None:
            weight = weight if options.lambda_ctrl is None else options.lambda_ctrl
            clash = conflict_cost(membership, source.labels, self.conflicts)
            losses["conflict"] = weight * options.lambda_conflict * (coupling.plan * clash).sum()
        losses["classification"] = (weight * coupling.plan * miss).sum()
        readings = {"threshold": threshold, "mass": coupling.mass, "converged": coupling.converged}
        return Update(losses, readings)

    def _geometry(self, source: Outputs, pool: Outputs) -> Tensor:
        if not self.options.lambda_a:
            return pool.logits.new_zeros(())
        if self.options.cost == "euclidean":
            distances = euclidean_cost(source.embeddings, pool.embeddings)
            # GOT measures distances in medians too, so λ_a means much the same for both costs.
            typical = distances.median().clamp_min(torch.finfo(distances.dtype).eps)
            return distances / (self.options.kernel_scale * typical)
        return got_cost(
            source.embeddings,
            pool.embeddings,
            source.labels,
            kernel_scale=self.options.kernel_scale,
        )
