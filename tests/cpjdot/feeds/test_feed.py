from dataclasses import replace

import numpy as np
import pytest
import torch

from cpjdot.feeds.feed import Draw, FeatureFeed, RowSampler
from cpjdot.settings import Settings
from tests.synthetic import blob_task


def test_a_balanced_batch_gives_rare_and_common_classes_equal_shares():
    labels = np.array([0] * 90 + [2] * 9 + [5])
    sampler = RowSampler(Draw("source", 10, balanced=True), labels, seed=0)
    batches = [sampler.rows(step) for step in range(400)]
    for rows in batches:
        assert sorted(np.unique(labels[rows], return_counts=True)[1]) == [3, 3, 4]
    assert set(np.concatenate(batches)) == set(range(100))


def test_rows_depend_on_the_step_and_not_on_earlier_steps():
    first, second = (RowSampler(Draw("source", 8), np.zeros(30, int), seed=3) for _ in range(2))
    in_turn = [first.rows(step).tolist() for step in range(120)]
    assert second.rows(119).tolist() == in_turn[119] != in_turn[69]
    assert second.rows(7).tolist() == in_turn[7]
    assert all(len(set(rows)) == 8 for rows in in_turn)


def test_the_strong_view_drops_features_to_their_mean_and_rescales_the_rest():
    task = blob_task(width=7, rows=3001)
    task = replace(task, labeled=task.labeled.take(slice(0)))
    settings = Settings().override({"train.feature_dropout": 0.2})
    feed = FeatureFeed(task, settings, torch.device("cpu"))
    features = torch.tensor(task.unlabeled.features)
    torch.manual_seed(0)
    view = feed.fetch("unlabeled", torch.arange(3001), "strong") - features.mean(0)
    dropped = view.abs() < 1e-6
    assert dropped.float().mean(0).tolist() == pytest.approx([0.2] * 7, abs=0.025)
    torch.testing.assert_close(view[~dropped], 1.25 * (features - features.mean(0))[~dropped])


def test_a_read_only_table_is_shared_and_not_copied():
    task = blob_task()
    task.source.features.flags.writeable = False
    feed = FeatureFeed(task, Settings(), torch.device("cpu"))
    assert feed.features("source").data_ptr() == task.source.features.ctypes.data
