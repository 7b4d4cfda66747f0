"""Hashes of the samples that a model learnt from, so that it can tell when they come back."""

from collections.abc import Sequence
from dataclasses import dataclass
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

NOTABLE_SHARE = 0.05
CHECKED_SAMPLES = 1000


@dataclass(frozen=True)
class Seen:
    """Keys of samples: those folded into the heads, the pool, and those that calibrate."""

    trained: Tensor
    pool: Tensor
    calibrating: Tensor

    @classmethod
    def of(cls, trained: Sequence[Samples], pool: Samples, calibrating: Samples) -> Self:
        """None are kept where unrelated samples could be equal."""
        source = trained[0]
        if source.paths is None and could_be_chance(np.asarray(source.features)):
            return cls(*torch.empty(3, 0, dtype=torch.int64))
        return cls(_telling(trained), _telling([pool]), _telling([calibrating]))

    def recalibrated(self, trained: Tensor, calibrating: Tensor) -> Self:
        """With more samples that trained, and others that calibrate."""
        if not len(self.trained):  # as `of` found, equal samples may be unrelated
            return self
        trained, calibrating = (keys[keys != 0] for keys in (trained, calibrating))
        return type(self)(torch.cat([self.trained, trained]), self.pool, calibrating)

    def notice(self, samples: Domain) -> str | None:
        """What to say if a notable share of these samples is not new."""
        if not len(samples):
            return None
        keys = sample_keys(
            samples.take(np.arange(0, len(samples), len(samples) // CHECKED_SAMPLES + 1))
        )
        known = torch.isin(keys, torch.cat([self.trained, self.pool, self.calibrating]))
        if (share := known.double().mean().item()) < NOTABLE_SHARE:
            return None
        return (
            f"About {share:.0%} of these samples were in the model's pool, or among its labelled "
            "rows. Coverage is guaranteed, and can be measured, only for new ones. Train without "
            "the samples that need sets."
        )


def sample_keys(samples: Domain | Samples) -> Tensor:
    """A hash of each sample's file, or else of its features. An image in memory gets 0."""
    if samples.paths is None:
        return torch.from_numpy(_feature_keys(samples))
    files = (str, Path, bytes)
    digests = [content_digest(x)[:8] if isinstance(x, files) else bytes(8) for x in samples.paths]
    return torch.tensor(np.frombuffer(b"".join(digests), np.int64))


def _feature_keys(samples: Domain | Samples) -> NDArray[np.int64]:
    return row_digests(np.asarray(samples.features)).view(np.int64)[::2].copy()


def _telling(parts: Sequence[Samples]) -> Tensor:
    """Without the keys of common values, such as a blank record, which new samples have too."""
    keys, counts = torch.cat(list(map(sample_keys, parts))).unique(return_counts=True)
    return keys[counts < COMMON_ROWS]
