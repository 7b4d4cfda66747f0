import logging

import pytest

from cpjdot import durations
from cpjdot.durations import announced


@pytest.mark.parametrize(
    ("count", "estimate"),
    [(10, None), (23, "40 seconds"), (303, "10 minutes"), (3603, "2.0 hours")],
)
def test_a_long_job_is_estimated_once_without_its_slow_start(monkeypatch, caplog, count, estimate):
    caplog.set_level(logging.INFO, "cpjdot")
    clock = []
    monkeypatch.setattr(durations.time, "perf_counter", lambda: sum(clock))
    steps = (clock.append(2 if step else 100) or step for step in range(count))
    assert list(announced(steps, count, "It")) == list(range(count))
    assert caplog.messages == ([f"It will take about {estimate} more."] if estimate else [])
