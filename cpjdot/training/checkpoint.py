"""Everything a run needs to go on as if it had never stopped."""

from dataclasses import dataclass, field
from pathlib import Path

import torch
from torch import Tensor, nn

from cpjdot.compat.settings import upgrade_stored
from cpjdot.errors import InputError
from cpjdot.files.tensors import read_tensors, write_tensors
from cpjdot.models.weights import fill
from cpjdot.settings import Settings
from cpjdot.settings.identity import WEIGHTS, resume_key, settings_for_resume, weights_identity
from cpjdot.training.optimizer import Optimizer

Record = dict[str, float]


@dataclass
class TrainingState:
    settings: Settings
    method: nn.Module
    optimizer: Optimizer
    device: torch.device
    history: list[Record] = field(default_factory=list)

    @property
    def step(self) -> int:
        """The number of steps done, as of the last report."""
        return int(self.history[-1]["step"]) if self.history else 0

    def save(self, path: Path) -> None:
        random = {"cpu": torch.get_rng_state()}
        if self.device.type == "cuda":
            random["cuda"] = torch.cuda.get_rng_state(self.device)
        parts = {
            "method": self.method.state_dict(),
            "optimizer": self.optimizer.state(),
            "random": random,
        }
        tensors = {
            f"{part}/{name}": t for part, named in parts.items() for name, t in named.items()
        }
        write_tensors(path, tensors, {"settings": self._identity(), "history": self.history})

    def restore(self, path: Path) -> None:
        tensors, header = read_tensors(path)
        stored, own = resume_key(upgrade_stored(header["settings"])), self._identity()
        if WEIGHTS not in own:
            stored.pop(WEIGHTS, None)
        # Only stored keys are compared, so that a release may add settings.
        changed = [key for key, value in stored.items() if own.get(key) != value]
        if changed:
            raise InputError(
                f"{path} was written with other settings ({', '.join(changed)}). "
                "Restore them, or choose another output folder."
            )
        fill(self.method, _part(tensors, "method"))
        self.optimizer.restore(_part(tensors, "optimizer"))
        self.history = header["history"]
        random = _part(tensors, "random")
        torch.set_rng_state(random["cpu"])
        if self.device.type == "cuda" and "cuda" in random:
            torch.cuda.set_rng_state(random["cuda"], self.device)

    def _identity(self) -> dict[str, object]:
        """The settings that shape training. Files may have moved, so their paths are left out."""
        values = resume_key(self.settings.flat())
        if weights_identity(self.settings.model.weights) is None:
            del values[WEIGHTS]  # a node that trains on features need not have the file
        shaping = ("seed", "method.", "model.", "train.")
        return {key: value for key, value in values.items() if key.startswith(shaping)}


def resumed_settings(settings: Settings, checkpoint: Path | None) -> Settings:
    """The settings under which a checkpoint goes on, even if defaults have changed since."""
    if checkpoint is None or not checkpoint.exists():
        return settings
    return settings_for_resume(settings, read_tensors(checkpoint)[1]["settings"])


def _part(tensors: dict[str, Tensor], part: str) -> dict[str, Tensor]:
    prefix = f"{part}/"
    return {k.removeprefix(prefix): t for k, t in tensors.items() if k.startswith(prefix)}
