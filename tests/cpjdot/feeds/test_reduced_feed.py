import pytest
import torch

from cpjdot.feeds.feed import FeatureFeed
from cpjdot.feeds.reduced_feed import ReducedFeed
from cpjdot.settings import Settings
from tests.synthetic import blob_task


def test_the_strong_view_adds_noise_of_the_stated_variance_and_leaves_the_table():
    task, rows = blob_task(rows=3000), torch.arange(3000)
    settings = Settings().override({"train.feature_dropout": 0.2, "train.feature_noise": 0.3})
    original = FeatureFeed(task, settings, torch.device("cpu"))
    feed = ReducedFeed(original, lambda features: features[:, :2], torch.tensor([1.0, 4.0]))
    torch.manual_seed(0)
    noise = feed.fetch("unlabeled", rows, "strong") - feed.fetch("unlabeled", rows, "weak")
    assert noise.std(0).tolist() == pytest.approx([0.5, 2], rel=0.05)  # 0.2 · 0.8 + 0.3² = 0.5²
    assert torch.equal(feed.features("unlabeled"), original.features("unlabeled")[:, :2])
