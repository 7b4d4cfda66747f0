"""A run that uses every label, as the ranks of its test rows or of its own left-out rows."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from cpjdot.conformal.ranks import Ranks
from cpjdot.errors import InputError
from cpjdot.files.storage import write_text
from cpjdot.files.tensors import read_tensors, write_tensors
from cpjdot.settings import Settings
from cpjdot.settings.loading import dump_settings, load_settings

RANKS = "ranks.safetensors"
CHANGEABLE = ("eval.alpha", "eval.extra_alphas", "eval.never_empty")


@dataclass(frozen=True)
class RankedRun:
    """`ranks` and `labels` are of test rows, or else of the calibration rows, each left out.

    `uses` counts the target's rows by what they did: `train_and_calibrate`, `train`, `calibrate`,
    `test` and `pool`. `calibration_counts` is by class. `caveats` bear on the guarantee.
    """

    settings: Settings
    ranks: Ranks
    labels: NDArray[np.int64]
    conflicts: NDArray[np.bool_] | None
    classes: list[str]
    class_groups: dict[str, list[str]]
    uses: dict[str, int]
    calibration_counts: list[int]
    grouped: bool
    notices: list[str]
    caveats: list[str]
    seconds: float

    @property
    def tested(self) -> bool:
        return self.uses["test"] > 0


def store_ranked(folder: Path, run: RankedRun) -> None:
    header = {k: v for k, v in vars(run).items() if k not in ("settings", "ranks")}
    arrays = vars(run.ranks) | {name: header.pop(name) for name in ("labels", "conflicts")}
    tensors = {name: torch.tensor(array) for name, array in arrays.items() if array is not None}
    write_text(folder / "settings.yaml", dump_settings(run.settings))
    write_tensors(folder / RANKS, tensors, header)


def read_ranked(folder: Path, changes: Mapping[str, Any]) -> RankedRun:
    tensors, header = read_tensors(folder / RANKS)
    stored = load_settings(folder / "settings.yaml").flat()
    for key, value in changes.items():
        if key not in CHANGEABLE and value != stored.get(key):
            raise InputError(
                f"{key} was fixed when {folder} was trained. Its stored ranks serve any "
                f"{', '.join(CHANGEABLE)}. For anything else, train again."
            )
    arrays = {name: tensor.numpy() for name, tensor in tensors.items()}
    ranks = Ranks(arrays["probabilities"], arrays["below"], arrays["rows"])
    settings = load_settings(folder / "settings.yaml", changes)
    return RankedRun(settings, ranks, arrays["labels"], arrays.get("conflicts"), **header)
