"""Hashes of the samples that a model learnt from, so that it can tell when they come back."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cpjdot.data.domain import Domain
from cpjdot.data.groups.copies import COMMON_ROWS, could_be_chance, row_digests
from cpjdot.data.images.decoding import content_digest
from cpjdot.data.samples import Samples
from cpjdot.files.nested import stored_as

NOTABLE_SHARE = 0.05
CHECKED_SAMPLES = 1000


def _no_keys() -> Tensor:
    return torch.empty(0, dtype=torch.int64)


@dataclass(frozen=True)
class Seen:
    """The keys of the samples that made a model, by what they did.

    `trained` samples taught it their labels for good, and `calibrating` ones hold its guarantee.
    Those in `shaped` were adapted to without labels, or chose among models. All three are empty
    where unrelated samples could be equal, and for networks of releases 0.1.0 and 0.2.0.
    """

    trained: Tensor = field(default_factory=_no_keys)
    shaped: Tensor = field(default_factory=_no_keys, metadata=stored_as("pool"))
    calibrating: Tensor = field(default_factory=_no_keys)

    @classmethod
    def of(
        cls, trained: Sequence[Samples], shaped: Sequence[Samples], calibrating: Samples
    ) -> Self:
        """Hash these parts of a task. The first of `trained` is its source."""
        source = trained[0]
        if source.paths is None and could_be_chance(np.asarray(source.features)):
            return cls()
        return cls(*map(_distinctive_keys, (trained, shaped, [calibrating])))

    @property
    def is_recorded(self) -> bool:
        return bool(len(self.trained))

    def recalibrated(self, trained: Tensor, calibrating: Tensor, *, add: bool) -> Self:
        """Record more samples that trained, and those that calibrate now, or calibrate too."""
        if not self.is_recorded:
            return self
        trained, calibrating = (keys[keys != 0] for keys in (trained, calibrating))
        if add:
            calibrating = torch.cat([self.calibrating, calibrating])
        return type(self)(torch.cat([self.trained, trained]), self.shaped, calibrating)

    def notice(self, samples: Domain) -> str | None:
        """Say so if a notable share of these samples is not new."""
        if not len(samples) or not self.is_recorded:
            return None
        keys = sample_keys(
            samples.take(np.arange(0, len(samples), len(samples) // CHECKED_SAMPLES + 1))
        )
        known = torch.isin(keys, torch.cat([self.trained, self.shaped, self.calibrating]))
        if (share := known.double().mean().item()) < NOTABLE_SHARE:
            return None
        return (
            f"About {share:.0%} of these samples were used to train or calibrate this model, with "
            "or without their labels. These sets' coverage is guaranteed, and can be measured, "
            "only for new samples."
        )


def sample_keys(samples: Domain | Samples) -> Tensor:
    """Hash each sample's file, or else its features. An image in memory gets 0."""
    if samples.paths is None:
        return torch.from_numpy(_feature_keys(samples))
    files = (str, Path, bytes)
    digests = [content_digest(x)[:8] if isinstance(x, files) else bytes(8) for x in samples.paths]
    return torch.tensor(np.frombuffer(b"".join(digests), np.int64))


def _feature_keys(samples: Domain | Samples) -> NDArray[np.int64]:
    return row_digests(np.asarray(samples.features)).view(np.int64)[::2].copy()


def _distinctive_keys(parts: Sequence[Samples]) -> Tensor:
    """Hash the samples, but skip common values such as a blank record, which new ones have too."""
    keys, counts = torch.cat(list(map(sample_keys, parts))).unique(return_counts=True)
    return keys[counts < COMMON_ROWS]
