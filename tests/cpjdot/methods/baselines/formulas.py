"""The notation that the baselines' transcriptions share. It uses none of the methods' code."""

import torch
from torch.nn import functional as F

CLASSES = 4


def p(network, inputs):
    return network(inputs).softmax(1)


def one_hot(labels, smoothing=0.0):
    return (1 - smoothing) * F.one_hot(labels, CLASSES) + smoothing / CLASSES


def ce(probabilities, labels):
    """The cross-entropy of each row, against a class or against a distribution."""
    return -((one_hot(labels) if labels.ndim == 1 else labels) * probabilities.log()).sum(1)


def bce(chance, outcome):
    return -(outcome * (chance + 1e-7).log() + ~outcome * (1 - chance + 1e-7).log())


def beta(concentration):
    return torch.distributions.Beta(concentration, concentration).sample()


def supervised(network, batches):
    """S+T's terms. Their sum is twice the published L_sup, so other published terms double."""
    parts = {"source": batches["source"], "shots": batches["labeled"]}
    return {term: ce(p(network, part.inputs), part.labels).mean() for term, part in parts.items()}


def unbalanced_plan(cost, entropy_weight, marginal_penalty):
    """Sinkhorn's iteration for uniform marginals and the plain entropy, run to its fixed point."""
    kernel = (-cost.detach().double() / entropy_weight).exp().numpy()
    (rows, columns), v = kernel.shape, kernel[0] * 0 + 1
    exponent = marginal_penalty / (marginal_penalty + entropy_weight)
    for _ in range(int(10 / (1 - exponent))):
        u = (1 / rows / (kernel @ v)) ** exponent
        v = (1 / columns / (kernel.T @ u)) ** exponent
    return torch.from_numpy(u[:, None] * kernel * v).to(cost.dtype)


def expanded_batch(method, shots, members):
    """A batch from the shots and `members`, {pool row: pseudo-label}, by a uniform draw a row."""
    pool, rows = method.feed.features("unlabeled"), sorted(members)
    inputs, labels = shots.inputs.clone(), shots.labels.clone()
    for at, uniform in enumerate(torch.rand(len(labels))):
        if (place := int(uniform * (len(rows) + len(method.task.labeled)))) < len(rows):
            inputs[at], labels[at] = pool[rows[place]], members[rows[place]]
    return inputs, labels


def some_but_not_all(logged, reading="train/confident"):
    """Whether a threshold split some batch, without which its mask has not been tested."""
    return any(0 < values.get(reading, 0) < 1 for values in logged)
