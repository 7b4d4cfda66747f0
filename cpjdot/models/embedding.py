"""Features from a frozen backbone, cached by the content of the image and of the backbone."""

import hashlib
import inspect
import logging
import os
import sys
from collections.abc import Generator, Sequence
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from tqdm import tqdm

from cpjdot.data.images import UnreadableImageError
from cpjdot.errors import InputError
from cpjdot.feeds.augment import Pixels, plain_view
from cpjdot.feeds.image_loader import CHUNK_ROWS, ImageLoader
from cpjdot.files.tensors import read_tensors, write_tensors
from cpjdot.models.backbones import Backbone, frozen_backbone, import_factory
from cpjdot.settings.model import FEATURE_FIELDS, ModelSettings

logger = logging.getLogger(__name__)

Paths = Sequence[str | Path] | NDArray[np.object_]

# Raise this when a change to decoding or resizing alters the pixels of a plain view.
PREPROCESSING_VERSION = 1


def embed_samples(paths: Paths, settings: ModelSettings) -> NDArray[np.float32]:
    """The features of each image, [images, width]."""
    embedder = Embedder(settings)
    features = np.empty((len(paths), embedder.width), np.float32)
    for rows, chunk in embedder.chunks(paths):
        features[rows] = chunk
    return features


def cache_folder() -> Path:
    if chosen := os.environ.get("CPJDOT_CACHE"):
        return Path(chosen).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "cpjdot"


class Embedder:
    """Each image's features are a file of their own in the cache, written atomically.

    An interrupted job therefore goes on where it stopped, and jobs can share the cache unlocked.
    """

    def __init__(self, settings: ModelSettings, workers: int | None = None) -> None:
        backbone, self.width = frozen_backbone(settings)
        self.folder = cache_folder() / "features" / _backbone_key(backbone, settings)
        device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
        self.backbone = backbone.to(device)
        self.loader = ImageLoader(settings, device, workers)
        self._can_store = True

    def weights_digest(self) -> str:
        """A hash of the backbone's tensors, whatever file or download they came from."""
        return _with_weights(hashlib.sha256(), self.backbone)

    def chunks(self, paths: Paths) -> Generator[tuple[slice, NDArray[np.float32]]]:
        """Consecutive rows and their features, with a progress bar."""
        spans = [slice(start, start + CHUNK_ROWS) for start in range(0, len(paths), CHUNK_ROWS)]
        loaded = self.loader.ahead(self._look_up, (paths[rows] for rows in spans))
        computed = 0
        with closing(loaded), _progress_bar(len(paths)) as progress:
            for rows, found in zip(spans, loaded, strict=True):
                missing = {entry: view for entry, view in found if not isinstance(view, Tensor)}
                fresh = self._compute(missing) if missing else {}
                features = np.stack([fresh.get(e, cached) for e, cached in found], dtype=np.float32)
                _check_finite(features, paths[rows])
                computed += len(missing)
                progress.update(len(found))
                yield rows, features
        logger.info(
            "Embedded %d images, and took %d from the cache in %s.",
            *(computed, len(paths) - computed, self.folder),
        )

    def _look_up(self, path: str | Path) -> tuple[Path, Tensor | Pixels]:
        """The image's cache entry, with its features if they are there, or else its pixels."""
        try:
            with Path(path).open("rb") as file:
                digest = hashlib.file_digest(file, "sha256").hexdigest()
        except OSError as error:
            raise UnreadableImageError(path, error.strerror or str(error)) from None
        entry = self.folder / digest[:2] / f"{digest[2:32]}.safetensors"
        with suppress(InputError, OSError):  # an absent or damaged entry is computed anew
            return entry, read_tensors(entry)[0]["features"]
        return entry, plain_view(self.loader.resized(path), self.loader.side)

    def _compute(self, views: dict[Path, Pixels]) -> dict[Path, Tensor]:
        images = self.loader.tensor(list(views.values()))
        # A CPU is no faster on batches, and single images come out as the predictor's do.
        batches = images.split(1 if images.is_cpu else len(images))
        features = torch.cat([self.backbone(batch) for batch in batches]).float().cpu()
        fresh = dict(zip(views, features, strict=True))
        self._store(fresh)
        return fresh

    def _store(self, fresh: dict[Path, Tensor]) -> None:
        def write(entry: Path) -> None:
            write_tensors(entry, {"features": fresh[entry]}, {})

        if not self._can_store:
            return
        try:
            list(self.loader.ahead(write, [fresh]))
        except OSError as error:
            self._can_store = False
            logger.warning("Not caching features (%s). Set CPJDOT_CACHE to another folder.", error)


def _backbone_key(backbone: Backbone, settings: ModelSettings) -> str:
    """A hash of all that shapes the features. Where the weights came from does not."""
    shaping = settings.model_dump_json(include=set(FEATURE_FIELDS))
    digest = hashlib.sha256(f"{PREPROCESSING_VERSION}{shaping}".encode())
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


def _check_finite(features: NDArray[np.float32], paths: Paths) -> None:
    if (faulty := np.flatnonzero(~np.isfinite(features).all(1))).size:
        raise InputError(
            f"The backbone gives features that are not finite for {paths[faulty[0]]}. "
            "Check model.weights, model.mean and model.std."
        )
