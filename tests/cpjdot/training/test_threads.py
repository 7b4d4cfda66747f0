import pytest
import torch

from cpjdot.training import train
from tests.cpjdot.methods.stepping import small_settings
from tests.synthetic import blob_task


@pytest.mark.parametrize(("large_step", "threads"), [(10**8, 1), (8 * 12 * 16, 2)])
def test_small_steps_take_one_thread_and_give_the_others_back(monkeypatch, large_step, threads):
    monkeypatch.setattr("cpjdot.training.threads.LARGE_STEP", large_step)
    before, seen = torch.get_num_threads(), []
    torch.set_num_threads(2)
    try:
        settings = small_settings("st", {"train.steps": 1})
        train(settings, blob_task(), on_report=lambda _: seen.append(torch.get_num_threads()))
        assert (seen, torch.get_num_threads()) == ([threads], 2)
    finally:
        torch.set_num_threads(before)
