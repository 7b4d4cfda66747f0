"""The one way to choose where to compute. Importing this imports no torch."""

import functools
import logging
import os
import re
from typing import TYPE_CHECKING

from cpjdot.errors import InputError

if TYPE_CHECKING:
    import torch

logger = logging.getLogger(__name__)

DEVICE_VARIABLE = "CPJDOT_DEVICE"
_DEVICE_NAME = re.compile(r"auto|(cpu|cuda|mps|xpu)(:\d{1,2})?")


def wanted_device(wanted: "str | torch.device | None" = None) -> str:
    """Return the device that the caller asks for, or else the one in `CPJDOT_DEVICE`."""
    name = "auto" if wanted is None else str(wanted).strip().lower()
    if name == "auto":
        name = os.environ.get(DEVICE_VARIABLE, "").strip().lower() or "auto"
    if not _DEVICE_NAME.fullmatch(name):
        raise InputError(
            f"Cannot use the device {name}. Set --device, device= or {DEVICE_VARIABLE} to auto, "
            "cpu, cuda, or one GPU such as cuda:1."
        )
    return name


def choose_device(wanted: "str | torch.device | None" = None, *, float64: bool = True) -> str:
    """Return the wanted device if torch can compute on it, and otherwise the CPU, with a warning.

    Without a wish, take CUDA where there is one. Work that needs no `float64` can also run on an
    Apple GPU, if that is asked for.
    """
    import torch

    name = wanted_device(wanted)
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    return "cpu" if name.startswith("cpu") else _itself_or_cpu(name, float64)


def device_problem(name: str, *, float64: bool = True) -> str | None:
    """Say why torch cannot compute on a device. It lists GPUs for which it has no kernels."""
    import torch

    try:
        square = torch.ones(1, 1, 8, 8, device=name)
        torch.nn.functional.conv2d(square @ square, square).item()
        if float64:
            square.double().sum().item()
    except Exception as error:  # torch raises several kinds, AssertionError among them
        return re.split(r"\. |\n", str(error).strip())[0].rstrip(".")
    return None


@functools.cache
def _itself_or_cpu(name: str, float64: bool) -> str:
    if (problem := device_problem(name, float64=float64)) is None:
        return name
    logger.warning(
        "Torch cannot compute on %s (%s), so the CPU is used. Install a torch that supports this "
        "GPU and its driver, or choose the CPU with --device cpu or %s=cpu.",
        *(name, problem, DEVICE_VARIABLE),
    )
    return "cpu"
