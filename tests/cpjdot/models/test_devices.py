from argparse import Namespace
from contextlib import ExitStack

import pytest
import torch

from cpjdot.errors import InputError
from cpjdot.models import devices
from cpjdot.models.devices import DEVICE_VARIABLE, choose_device
from pipelines.cluster.connection import share_device_choice
from pipelines.command.cli import new_parser


@pytest.fixture(autouse=True)
def no_wish(monkeypatch):
    monkeypatch.setenv(DEVICE_VARIABLE, "")
    devices._itself_or_cpu.cache_clear()
    yield
    devices._itself_or_cpu.cache_clear()


@pytest.mark.skipif(torch.cuda.is_available(), reason="this GPU may work")
def test_a_gpu_that_is_listed_but_unusable_means_one_warning_and_the_cpu(monkeypatch, caplog):
    assert choose_device() == "cpu" and not caplog.text
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    assert [choose_device(), choose_device("cuda")] == ["cpu", "cpu"]
    assert caplog.text.count("Torch cannot compute on cuda") == 1


def test_an_argument_beats_the_flag_which_beats_the_variable(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(devices, "device_problem", lambda *_, **__: None)
    assert choose_device() == "cuda"
    monkeypatch.setenv(DEVICE_VARIABLE, "CPU")
    assert choose_device() == choose_device("auto") == "cpu"
    parser = new_parser("pipelines.train", None)
    parser.parse_args(["--device", "cuda:1"])
    assert (choose_device(), choose_device(torch.device("cuda", 2))) == ("cuda:1", "cuda:2")
    parser.parse_args(["--device", "auto"])
    assert choose_device() == "cuda"


def test_a_misspelt_device_is_refused(capsys):
    with pytest.raises(InputError, match="Cannot use the device gpu"):
        choose_device("gpu")
    parser = new_parser("pipelines.train", None)
    with pytest.raises(SystemExit):
        parser.parse_args(["--device", "gpu"])
    assert "such as cuda:1" in capsys.readouterr().err


def test_rays_workers_and_the_driver_leave_the_gpus_alone_together(monkeypatch):
    with ExitStack() as exits:
        share_device_choice(Namespace(gpus_per_trial=0), exits)
        assert devices.wanted_device() == "cpu"
    assert devices.wanted_device() == "auto"
    monkeypatch.setenv(DEVICE_VARIABLE, "cpu")
    for given, expected in ((None, 0), (1, 1)):
        share_device_choice(args := Namespace(gpus_per_trial=given), ExitStack())
        assert args.gpus_per_trial == expected
