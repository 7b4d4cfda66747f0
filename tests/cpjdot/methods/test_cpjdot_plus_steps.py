"""Whole steps of both recipes, against docs/research/method.md written with dense matrices."""

from dataclasses import replace

import numpy as np
import ot
import pytest
import torch
from torch.nn import functional as F
from torch.testing import assert_close

from tests.cpjdot.methods.stepping import prepared
from tests.cpjdot.methods.transcribed import assert_follows
from tests.synthetic import blob_task

CONFLICTS = np.array([[0, 0, 1, 1], [0, 0, 1, 1], [1, 1, 0, 0], [1, 1, 0, 0]], dtype=bool)
OPTIONS = {
    **{"lambda_a": 0.8, "lambda_cls": 0.6, "lambda_c": 0.2, "lambda_teacher": 1.5, "alpha": 0.2},
    **{"lambda_shots": 0.7, "lambda_conflict": 0.3, "lambda_ctrl": 0.9, "ridge": 0.03},
    **{"sigmoid_temperature": 0.7, "balancing": 0.6, "neighbors": 5},
    **{"warmup_fraction": 0.1, "refreshes": 9},  # of 20 steps: at 2, 4, 6 …
}


class Formulas:
    """It keeps its own average, safeguards and coupling, and takes only the network's weights."""

    def __init__(self, method):
        self.recipe, self.task = method.options.recipe, method.task
        self.centre, self.scale = method.network.centre, method.network.scale
        self.average = None
        points = np.concatenate([self.task.labeled.features, self.task.unlabeled.features])
        points = F.normalize(torch.tensor(points - points.mean(0)))
        similarity = points @ points.T - 9 * torch.eye(len(points))
        near = similarity >= similarity.sort().values[:, [-5]]
        edges = near * similarity.clamp_min(1e-3) ** 3
        self.steps = F.normalize(edges + edges.T, p=1)[12:]

    def forward(self, weights, inputs):
        hidden, bias, head = weights
        embeddings = F.normalize(((inputs - self.centre) / self.scale @ hidden.T + bias).relu())
        return embeddings, (20 * embeddings @ head.T).softmax(1)

    def from_neighbours(self, values):
        return self.steps @ torch.cat([torch.eye(4)[self.task.labeled.labels], values])

    def refresh(self, first):
        equal = self.forward(self.average, torch.tensor(self.task.unlabeled.features))[1]
        if first:
            votes = torch.eye(4)[equal.argmax(1)]
            same, chance = (self.from_neighbours(votes) * votes).sum(1), votes.mean(0).norm() ** 2
            self.trust = (((same.mean() - chance) / (1 - chance) - 0.45) / 0.2).clamp(0, 1)
            self.shift = (((2 * (equal.mean(0) - 0.25)).norm() - 0.4) / 0.2).clamp(0, 1)
        self.prior = F.normalize(equal.mean(0) ** self.shift, p=1, dim=0)
        walked = predicted = F.normalize(equal * self.prior, p=1)
        share = 0.8 if self.recipe == "pool" else 0.8 * self.trust
        for _ in range(10):
            walked = (1 - share) * predicted + share * self.from_neighbours(walked)
        kernel = walked**0.8 * predicted**0.6
        if self.recipe == "minibatch":
            kernel = walked ** (1 + 0.5 * self.trust)
        strength, rows = (0.6 * (1 - self.shift)).item(), np.ones(len(kernel)) / len(kernel)
        plan = ot.sinkhorn_unbalanced(
            *(rows, self.prior.double().numpy(), -kernel.double().log().numpy()),
            *(1, (np.inf, strength / (1 - strength))),
            c=np.outer(rows, np.ones(4)),
            stopThr=1e-12,
        )
        self.coupling = torch.tensor(plan / rows[:, None]).float()
        self.threshold = quantile(-predicted.log(), self.coupling)

    def __call__(self, method, batches, step):
        weights, (source, shots, pool) = list(method.network.parameters()), batches.values()
        terms = {
            name: -weight * self.forward(weights, b.inputs)[1][range(8), b.labels].log().mean()
            for name, b, weight in (("source", source, 1), ("shots", shots, 0.7))
        }
        terms["ridge"] = 0.015 * (weights[0].square().sum() + weights[2].square().sum())
        if step >= 2:
            if step % 2 == 0:
                self.refresh(first=step == 2)
            embeddings, equal = self.forward(weights, pool.inputs)
            scores, rows = -F.normalize(equal * self.prior, p=1).log(), self.coupling[pool.rows]
            tau = self.threshold if self.recipe == "pool" else quantile(scores.detach(), rows)
            inside = torch.sigmoid((tau - scores) / 0.7)
            clash = torch.stack([inside[:, rivals].sum(1) for rivals in CONFLICTS])
            if self.recipe == "pool":
                terms["conflict"] = 0.9 * 0.3 * (rows * clash.T).sum(1).mean()
            else:
                terms = {name: (0.1 + 0.9 * self.trust) * term for name, term in terms.items()}
                sources = self.forward(weights, source.inputs)[0]
                terms |= self.transport(sources, source.labels, embeddings, inside, clash)
            terms["teacher"] = self.trust * 1.5 * (rows * scores).sum(1).mean()
            terms["size"] = self.trust * 0.2 * inside.sum(1).mean()
        yield terms
        kept, pairs = step / (step + 5), zip(self.average or weights, weights, strict=True)
        self.average = [(kept * old + (1 - kept) * new).detach() for old, new in pairs]

    def transport(self, source, labels, pool, inside, clash):
        def kernel(start, end, allowed=1):
            squared = (start[:, None] - end).double().square().sum(2)
            return F.normalize((-10 * squared / squared.median()).exp() * allowed, p=1, eps=0)

        within = kernel(source, source, labels[:, None] == labels)
        geometry = -(within @ kernel(source, pool) @ kernel(pool, pool)).log().float()
        miss = 1 - inside.T[labels]
        cost = (0.8 * geometry + 0.6 * miss).detach().double().numpy()
        shares = self.prior[labels].double().numpy() / 2  # the batch has two of each class
        plan = ot.sinkhorn_unbalanced(shares, [1 / 8] * 8, cost, 0.02, 0.5, stopThr=1e-12)
        plan = torch.tensor(plan).float()
        return {
            "alignment": self.trust * 0.8 * (plan * geometry).sum(),
            "classification": self.trust * 0.9 * (plan * miss).sum(),
            "conflict": 0.9 * 0.3 * (plan * clash[labels]).sum(),
        }


def quantile(scores, weights):
    covered = (weights * (scores <= scores.reshape(-1, 1, 1))).sum((1, 2)) / weights.sum()
    return scores.flatten()[covered >= 0.8].min()


@pytest.mark.parametrize("recipe", ["pool", "minibatch"])
def test_the_steps_follow_the_formulas(recipe):
    task = blob_task(rows=60, spread=1, prior=[0.4, 0.3, 0.2, 0.1], seed=17)
    task = replace(task, conflicts=CONFLICTS)
    method, optimizer = prepared("cpjdot-plus", task, recipe=recipe, **OPTIONS)
    formulas = Formulas(method)
    assert_follows(method, optimizer, formulas, range(5))
    # Only safeguards that are partly on show in every formula.
    assert 0.1 < formulas.trust < 0.9 and 0.1 < formulas.shift < 0.9
    inputs = torch.tensor(task.validation.features)
    expected = F.normalize(formulas.forward(formulas.average, inputs)[1] * formulas.prior, p=1)
    assert_close(method.model()(inputs).softmax(1), expected, rtol=1e-3, atol=1e-5)
