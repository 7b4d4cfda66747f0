"""CP-JDOT's costs and size term, from the smooth membership [pool, classes] of a pool batch."""

from torch import Tensor

from cpjdot.conformal.scores import aps, hps


def training_scores(logits: Tensor, name: str) -> Tensor:
    """s(x, y) for every class: `hps`, `aps` at the mean of its U, or `log`, which is −log p_y."""
    logits = logits.float()
    if name == "log":
        return -logits.log_softmax(1)
    return hps(logits.softmax(1)) if name == "hps" else aps(logits.softmax(1), 0.5)


def miss_cost(membership: Tensor, labels: Tensor) -> Tensor:
    """M [labels, pool]: how far the set of pool sample j leaves out label i."""
    return 1 - membership.T.index_select(0, labels)


def conflict_cost(membership: Tensor, labels: Tensor, conflicts: Tensor) -> Tensor:
    """[labels, pool]: how many classes that conflict with label i are in the set of sample j."""
    return conflicts.index_select(0, labels) @ membership.T


def mean_set_size(membership: Tensor) -> Tensor:
    return membership.sum() / len(membership)
