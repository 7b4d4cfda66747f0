"""The shots together with pseudo-labelled samples of the pool, as one set to draw from."""

import torch
from torch import Tensor, nn

from cpjdot.data.samples import UNLABELED
from cpjdot.feeds.feed import Batch, Feed


class ExpandedShots(nn.Module):
    """The set grows and shrinks, yet its buffers and batches keep their shapes.

    `labels` has an entry per pool row, `UNLABELED` outside the set. `order` lists members first.
    """

    labels: Tensor
    order: Tensor
    count: Tensor

    def __init__(self, feed: Feed) -> None:
        super().__init__()
        self.feed = feed
        pool_size = len(feed.task.unlabeled)
        self.register_buffer("labels", torch.full((pool_size,), UNLABELED))
        self.register_buffer("order", torch.arange(pool_size))
        self.register_buffer("count", torch.tensor(0))

    def assign(self, labels: Tensor, members: Tensor) -> None:
        """Replace the pseudo-labelled part by the pool rows of the mask `members`."""
        self.labels.copy_(labels.where(members, UNLABELED))
        self.order.copy_(members.int().argsort(descending=True, stable=True))
        self.count.copy_(members.sum())

    def draw(self, shots: Batch) -> tuple[Tensor, Tensor]:
        """Weak views and labels, uniform over the set: some of `shots` give way to pool rows."""
        total = self.count + len(self.feed.task.labeled)
        places = (torch.rand(len(shots.rows), device=total.device) * total).long()
        from_pool = places < self.count
        rows = self.order[places % len(self.order)]
        inputs = self.feed.fetch("unlabeled", rows, "weak")
        return (
            inputs.where(from_pool.view(-1, *[1] * (inputs.ndim - 1)), shots.inputs),
            self.labels[rows].where(from_pool, shots.labels),
        )
