"""The activations before a backbone's tuned blocks, computed once for each image."""

import logging
import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import chain
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cpjdot.data.images.decoding import Encoded
from cpjdot.feeds.image_loader import CHUNK_ROWS, ImageLoader
from cpjdot.models.backbones import described, frozen_backbone
from cpjdot.models.extractor import CPU_ROWS_PER_THREAD
from cpjdot.models.image_cache import ImageCache, backbone_key, cache_folder
from cpjdot.models.inference import outputs
from cpjdot.models.tail import Tail, as_cached
from cpjdot.settings import Settings

logger = logging.getLogger(__name__)

# Other processes fill the cache too, so its size is measured again after this many entries.
ENTRIES_BETWEEN_MEASURES = 1024


class Activations:
    """Memory holds one batch. The cache on disk stops growing at `train.activation_cache_mb`.

    An image that finds no room there goes through the frozen front each time that it is needed.
    `tail` starts with the backbone's own weights.
    """

    def __init__(
        self, settings: Settings, levels: tuple[float, float] | None, device: torch.device
    ) -> None:
        model = described(settings.model, levels)[0]
        backbone = frozen_backbone(model)[0]
        self.tail = Tail(backbone, model.tuned_blocks, model.image_size, summarized=True).to(device)
        self.loader = ImageLoader(model, device, settings.train.workers)
        key = backbone_key(backbone.state_dict(), model.model_copy(update={"layers": 0}))
        self._cache = ImageCache(cache_folder() / "activations" / f"{key}-{model.tuned_blocks}")
        self._limit = settings.train.activation_cache_mb * 10**6
        self._room, self._offered = 0, 0
        self._rows = CPU_ROWS_PER_THREAD if device.type == "cpu" else CHUNK_ROWS

    def of(self, images: Sequence[Encoded]) -> Tensor:
        """Return float32 activations on the device, rounded alike whether cached or not."""
        keys = list(map(self._cache.key, images))
        found = {key: own for key in keys if (own := self._cache.read(key)) is not None}
        missing = {key: image for key, image in zip(keys, images, strict=True) if key not in found}
        if missing:
            batches = self.loader.scan(list(missing.values()))
            parts = (part for batch in batches for part in batch.split(self._rows))
            for key, values in zip(
                missing, outputs(self.tail, parts, self.tail.front), strict=True
            ):
                found[key] = rounded = as_cached(values).cpu()
                if self._has_room(rounded.nbytes):
                    self._cache.store(key, rounded)
        return torch.stack([found[key] for key in keys]).to(self.loader.device).float()

    def scan(self, images: Sequence[Encoded]) -> Iterator[Tensor]:
        for start in range(0, len(images), self._rows):
            yield self.of(images[start : start + self._rows])

    def _has_room(self, size: int) -> bool:
        if self._offered % ENTRIES_BETWEEN_MEASURES == 0 and self._room >= 0:
            self._room = _room_in(self._cache.folder.parent, self._limit)
        self._offered += 1
        was_full, self._room = self._room < 0, self._room - size
        if self._room < 0 and not was_full and self._limit:
            logger.warning(
                "The cache of activations in %s is full, which slows tuning. Delete that folder, "
                "or raise train.activation_cache_mb.",
                self._cache.folder.parent,
            )
        return self._room >= 0


def tuned_features(
    images: Sequence[Encoded],
    tuned: Mapping[str, Tensor],
    settings: Settings,
    levels: tuple[float, float] | None,
    device: torch.device,
) -> NDArray[np.float32]:
    """Return what the last blocks make of the images with `tuned` weights. That is cached too."""
    model = described(settings.model, levels)[0]
    cache = ImageCache(cache_folder() / "features" / backbone_key(tuned, model))
    keys = list(map(cache.key, images))
    found = {key: own for key in keys if (own := cache.read(key)) is not None}
    missing = {key: image for key, image in zip(keys, images, strict=True) if key not in found}
    if missing:
        activations = Activations(settings, levels, device)
        tail = activations.tail.load_tuned(tuned)
        batches = (outputs(tail, [own]).cpu() for own in activations.scan(list(missing.values())))
        for key, features in zip(missing, chain.from_iterable(batches), strict=True):
            found[key] = features
            cache.store(key, features)
    return torch.stack([found[key] for key in keys]).numpy()


def _room_in(folder: Path, limit: int) -> int:
    """Return the bytes that the folder may still take, which is at most half of the free disk."""
    used = 0
    for path, _, names in os.walk(folder):
        for name in names:
            with suppress(OSError):  # another process may be renaming it
                used += Path(path, name).stat().st_size
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    return max(0, min(limit - used, (shutil.disk_usage(nearest).free - used) // 2))
