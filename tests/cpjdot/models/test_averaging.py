import pytest
from torch import nn

from cpjdot.models.averaging import update_average


def test_weights_and_statistics_are_blended_and_counters_copied():
    average, network = nn.BatchNorm1d(1), nn.BatchNorm1d(1)
    network.weight.data.fill_(11)
    network.running_mean.fill_(5)
    network.num_batches_tracked.fill_(7)
    update_average(average, network, 0.9)
    assert (average.weight.item(), average.running_mean.item()) == pytest.approx((2, 0.5))
    assert average.num_batches_tracked == 7
