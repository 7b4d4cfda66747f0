"""Features from a frozen backbone, cached by the content of the image and of the backbone."""

import hashlib
import inspect
import json
import logging
import os
import sys
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from tqdm import tqdm

from cpjdot.data.checks.integrity import map_files
from cpjdot.data.domain import Domains
from cpjdot.data.images.decoding import Encoded, content_digest, image_name
from cpjdot.data.images.levels import Levels, shared_levels
from cpjdot.durations import LONG_SECONDS, duration
from cpjdot.errors import InputError
from cpjdot.feeds.image_loader import CHUNK_ROWS
from cpjdot.files.tensors import read_tensors, write_tensors
from cpjdot.models.backbones import Backbone, described, frozen_backbone, import_factory
from cpjdot.models.devices import choose_device
from cpjdot.models.extractor import Extractor
from cpjdot.names import counted
from cpjdot.settings.model import FEATURE_FIELDS, ModelSettings

logger = logging.getLogger(__name__)

Paths = Sequence[Encoded] | NDArray[np.object_]
Features = NDArray[np.float32]

# Raise this when a change to decoding or resizing alters the pixels of a plain view.
PREPROCESSING_VERSION = 1
# Values that a cache's key leaves out, as the oldest entries were made with them.
_UNKEYED = {
    "resize": "stretch",
    "interpolation": "bilinear",
    "white_level": "format",
    "black_level": "auto",
}
DIGEST_BYTES = 16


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
    features = embedder.features(np.concatenate([source.paths, target.paths]))
    # Unlike stored weights, random ones may differ in their last bits on other hardware.
    name = "random weights" if settings.weights == "none" else embedder.folder.name
    return replace(
        domains,
        source=replace(source, features=features[: len(source)]),
        target=replace(target, features=features[len(source) :]),
        embedded_by=None if as_released else name,
    )


def embed_samples(paths: Paths, settings: ModelSettings) -> Features:
    """The features of each image, [images, width]."""
    return Embedder(settings).features(paths)


def cache_folder() -> Path:
    if chosen := os.environ.get("CPJDOT_CACHE"):
        return Path(chosen).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "cpjdot"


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
        self.folder = cache_folder() / "features" / _backbone_key(self.backbone, self.settings)
        self.workers = workers
        self._elsewhere = elsewhere
        self._can_store = True

    def weights_digest(self) -> str:
        """A hash of the backbone's tensors, whatever file or download they came from."""
        return _with_weights(hashlib.sha256(), self.backbone)

    def features(self, paths: Paths) -> Features:
        features = np.empty((len(paths), self.width), np.float32)
        for rows, chunk in self.chunks(paths):
            features[rows] = chunk
        return features

    def chunks(self, paths: Paths) -> Generator[tuple[slice, Features]]:
        """Consecutive rows and their features. Only a few chunks are in memory at a time."""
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

    def _entry(self, digest: bytes) -> Path:
        return self.folder / digest[:1].hex() / f"{digest[1:].hex()}.safetensors"

    def _look_up(self, path: Encoded) -> tuple[bytes, bool]:
        digest = content_digest(path)[:DIGEST_BYTES]
        return digest, os.path.isfile(self._entry(digest))  # noqa: PTH113  (never raises)

    def _read(self, digest: bytes, path: Encoded) -> Features:
        try:
            features = read_tensors(self._entry(digest))[0]["features"].numpy()
        except (InputError, OSError):  # a damaged or vanished entry is computed anew
            [([features], _)] = self.here.extract([[path]])
            self._store(digest, features)
        _check_finite(features[None], [path])
        return features

    def _store(self, digest: bytes, features: Features) -> None:
        if not self._can_store:
            return
        try:
            write_tensors(self._entry(digest), {"features": torch.tensor(features)}, {})
        except OSError as error:
            could_store, self._can_store = self._can_store, False
            if could_store:
                logger.warning("Not caching features (%s). Set CPJDOT_CACHE elsewhere.", error)


def _backbone_key(backbone: Backbone, settings: ModelSettings) -> str:
    """A hash of all that shapes the features. Where the weights came from does not."""
    values = settings.model_dump(mode="json", include=set(FEATURE_FIELDS))
    shaping = {key: value for key, value in values.items() if value != _UNKEYED.get(key)}
    if settings.allows_half:
        shaping["precision"] = "half"
    if settings.dicom_headers and settings.white_level != "auto":  # which means no deep images
        shaping["dicom_headers"] = True
    text = json.dumps(shaping, separators=(",", ":"), ensure_ascii=False)
    digest = hashlib.sha256(f"{PREPROCESSING_VERSION}{text}".encode())
    if settings.has_factory:
        with suppress(OSError, TypeError):  # compiled modules have no source
            digest.update(Path(inspect.getfile(import_factory(settings.backbone))).read_bytes())
    return _with_weights(digest, backbone)


def _with_weights(digest: "hashlib._Hash", backbone: Backbone) -> str:
    for name, tensor in backbone.state_dict().items():
        digest.update(name.encode())
        digest.update(tensor.cpu().reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()[:16]


def _progress_bar(images: int) -> tqdm:
    interval = 0.1 if sys.stderr.isatty() else 30  # a log file needs few updates
    return tqdm(total=images, desc="Embedding", unit=" images", mininterval=interval)


def _check_finite(features: Features, paths: Sequence[Encoded]) -> None:
    if (faulty := np.flatnonzero(~np.isfinite(features).all(1))).size:
        raise InputError(
            f"The backbone gives features that are not finite for {image_name(paths[faulty[0]])}. "
            "Check model.weights, model.mean and model.std."
        )
