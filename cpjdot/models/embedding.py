"""Features from a frozen backbone, cached by the content of the image and of the backbone."""

import hashlib
import logging
import sys
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from functools import cached_property
from typing import Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from tqdm import tqdm

from cpjdot.data.checks.integrity import map_files
from cpjdot.data.domain import Domain, Domains
from cpjdot.data.images.decoding import Encoded, image_name
from cpjdot.data.images.levels import Levels, shared_levels
from cpjdot.durations import LONG_SECONDS, duration
from cpjdot.errors import InputError
from cpjdot.feeds.image_loader import CHUNK_ROWS
from cpjdot.models.backbones import described, frozen_backbone
from cpjdot.models.blocks import Layered
from cpjdot.models.devices import choose_device
from cpjdot.models.extractor import Extractor
from cpjdot.models.image_cache import (
    DIGEST_BYTES,
    ImageCache,
    backbone_key,
    cache_folder,
    with_weights,
)
from cpjdot.names import counted
from cpjdot.settings.model import ModelSettings

logger = logging.getLogger(__name__)

Paths = Sequence[Encoded] | NDArray[np.object_]
Features = NDArray[np.float32]


class Extracting(Protocol):
    """An `Extractor`, or `parallel` of them elsewhere."""

    parallel: int

    def extract(
        self, batches: Sequence[Sequence[Encoded]]
    ) -> Generator[tuple[Features, float]]: ...


# Called only if some image is not in the cache.
Elsewhere = Callable[["Embedder"], Extracting]


def embedded(
    domains: Domains, settings: ModelSettings, elsewhere: Elsewhere | None = None
) -> Domains:
    """Verified domains of images, with their features.

    The first release's folders know their features bit for bit. So under its settings, those are
    made in this process as they were then, and nothing else vouches for them.
    """
    as_released = (settings.precision, settings.white_level) == ("float32", "format")
    source, target = domains.source, domains.target
    levels = shared_levels([source.extents, target.extents])
    embedder = Embedder(settings, levels=levels, elsewhere=None if as_released else elsewhere)
    features, layers = embedder.features_and_layers(np.concatenate([source.paths, target.paths]))

    def with_rows(domain: Domain, rows: slice) -> Domain:
        return replace(
            domain, features=features[rows], layers=None if layers is None else layers[rows]
        )

    # Unlike stored weights, random ones may differ in their last bits on other hardware.
    name = "random weights" if settings.weights == "none" else embedder.folder.name
    return replace(
        domains,
        source=with_rows(source, slice(len(source))),
        target=with_rows(target, slice(len(source), None)),
        embedded_by=None if as_released else name,
    )


def embed_samples(paths: Paths, settings: ModelSettings) -> Features:
    """The features of each image, [images, width]."""
    return Embedder(settings).features(paths)


class Embedder:
    """Each image's features are a file of their own in the cache, written atomically.

    An interrupted job therefore goes on where it stopped, and jobs can share the cache unlocked.
    The cache is this process's, even if the features are computed `elsewhere`.
    """

    def __init__(
        self,
        settings: ModelSettings,
        workers: int | None = None,
        *,
        levels: Levels | None = None,
        elsewhere: Elsewhere | None = None,
    ) -> None:
        self.settings, self.config = described(settings, levels)
        self.backbone, self.width = frozen_backbone(self.settings)
        key = backbone_key(self.backbone.state_dict(), self.settings)
        self.folder = cache_folder() / "features" / key
        self.workers = workers
        self._elsewhere = elsewhere
        self._cache = ImageCache(self.folder)
        self.layers_width = Layered(self.backbone, self.settings).layers_width()

    def weights_digest(self) -> str:
        """A hash of the backbone's tensors, whatever file or download they came from."""
        return with_weights(hashlib.sha256(), self.backbone.state_dict())

    def features(self, paths: Paths) -> Features:
        return self.features_and_layers(paths)[0]

    def features_and_layers(self, paths: Paths) -> tuple[Features, Features | None]:
        """Return each image's features, and the summaries of its `model.layers`, if any."""
        features = np.empty((len(paths), self.width), np.float32)
        layers = np.empty((len(paths), self.layers_width), np.float32)
        for rows, chunk in self.chunks(paths):
            features[rows], layers[rows] = chunk[:, : self.width], chunk[:, self.width :]
        return features, layers if self.layers_width else None

    def chunks(self, paths: Paths) -> Generator[tuple[slice, Features]]:
        """Yield consecutive rows with their features and layers, side by side, a few at a time."""
        digests = np.empty(len(paths), f"V{DIGEST_BYTES}")
        cached = np.empty(len(paths), bool)
        for row, found in enumerate(map_files(self._look_up, list(paths), "Looking up")):
            digests[row], cached[row] = found
        missing = np.flatnonzero(~cached)
        with closing(self._computed(paths, missing, digests)) as fresh:
            for start in range(0, len(paths), CHUNK_ROWS):
                rows = range(len(paths))[start : start + CHUNK_ROWS]
                features = [
                    self._read(digests[row].tobytes(), paths[row]) if cached[row] else next(fresh)
                    for row in rows
                ]
                yield slice(rows.start, rows.stop), np.stack(features)
        logger.info(
            "Embedded %d images, and took %d from the cache in %s.",
            *(len(missing), cached.sum(), self.folder),
        )

    @cached_property
    def here(self) -> Extractor:
        device = choose_device()
        return Extractor(self.backbone, self.settings, device, self.workers)

    def _computed(
        self, paths: Paths, rows: NDArray[np.intp], digests: NDArray[np.void]
    ) -> Generator[Features]:
        """The features of these rows one by one. Each batch is stored while the next is made."""
        batches = np.split(rows, range(CHUNK_ROWS, len(rows), CHUNK_ROWS))
        extractor = self._elsewhere(self) if self._elsewhere else self.here
        results = extractor.extract([[paths[row] for row in batch] for batch in batches])
        storing: Iterable[None] = ()
        with closing(results), ThreadPoolExecutor(8) as writers, _progress_bar(len(rows)) as bar:
            for number, (features, seconds) in enumerate(results):
                batch = batches[number]
                _check_finite(features, [paths[row] for row in batch])
                list(storing)
                storing = writers.map(self._store, digests[batch].tolist(), features)
                if number == 1:  # the first batch also pays for setting up the kernels
                    self._announce(len(rows), seconds / len(batch) / extractor.parallel, bar)
                bar.update(len(batch))
                yield from features

    def _announce(self, images: int, seconds_each: float, bar: tqdm) -> None:
        if images * seconds_each > LONG_SECONDS:
            bar.clear()
            logger.info(
                "Embedding %s with %s will take about %s. If interrupted, it goes on from there.",
                *(
                    counted(images, "image"),
                    self.settings.backbone,
                    duration(images * seconds_each),
                ),
            )

    def _look_up(self, path: Encoded) -> tuple[bytes, bool]:
        key = self._cache.key(path)
        return key, self._cache.has(key)

    def _read(self, digest: bytes, path: Encoded) -> Features:
        if (stored := self._cache.read(digest)) is not None:
            features = stored.numpy()
        else:  # a damaged or vanished entry is computed anew
            [([features], _)] = self.here.extract([[path]])
            self._store(digest, features)
        _check_finite(features[None], [path])
        return features

    def _store(self, digest: bytes, features: Features) -> None:
        self._cache.store(digest, torch.tensor(features))


def _progress_bar(images: int) -> tqdm:
    interval = 0.1 if sys.stderr.isatty() else 30  # a log file needs few updates
    return tqdm(total=images, desc="Embedding", unit=" images", mininterval=interval)


def _check_finite(features: Features, paths: Sequence[Encoded]) -> None:
    if (faulty := np.flatnonzero(~np.isfinite(features).all(1))).size:
        raise InputError(
            f"The backbone gives features that are not finite for {image_name(paths[faulty[0]])}. "
            "Check model.weights, model.mean and model.std."
        )
