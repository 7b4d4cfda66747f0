import pytest
import torch

from cpjdot.feeds.feed import Batch, FeatureFeed
from cpjdot.methods.baselines.expanded_shots import ExpandedShots
from cpjdot.settings import Settings
from tests.synthetic import blob_task


@pytest.mark.parametrize("members", [[], [7, 50, 119], list(range(0, 120, 2))])
def test_draws_are_uniform_over_shots_and_members_and_keep_their_labels(members):
    torch.manual_seed(0)
    feed = FeatureFeed(blob_task(), Settings(), torch.device("cpu"))
    expanded, rows = ExpandedShots(feed), torch.arange(12_000) % 12
    # Labels that name their rows: 0 to 11 are the shots, and the pool follows.
    expanded.assign(torch.arange(120) + 12, torch.isin(torch.arange(120), torch.tensor(members)))
    inputs, labels = expanded.draw(Batch((feed.features("labeled")[rows],), rows, rows))

    samples = torch.cat([feed.features("labeled"), feed.features("unlabeled")])
    assert torch.equal(inputs, samples[labels])
    drawn, counts = labels.unique(return_counts=True)
    assert drawn.tolist() == [*range(12), *(row + 12 for row in members)]
    assert counts.tolist() == pytest.approx([12_000 / len(drawn)] * len(drawn), rel=0.3)
