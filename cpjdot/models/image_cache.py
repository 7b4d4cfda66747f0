"""What a network made of each image, kept on disk under the hash of the image's content."""

import hashlib
import inspect
import json
import logging
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import torch
from torch import Tensor

from cpjdot.data.images.decoding import Encoded, content_digest
from cpjdot.errors import InputError
from cpjdot.files.tensors import read_tensors, write_tensors
from cpjdot.models.backbones import import_factory
from cpjdot.settings.model import FEATURE_FIELDS, ModelSettings

logger = logging.getLogger(__name__)

DIGEST_BYTES = 16
# Raise this when a change to decoding or resizing alters the pixels of a plain view.
PREPROCESSING_VERSION = 1
# Values that a cache's key leaves out, as the oldest entries were made with them.
_UNKEYED = {
    "resize": "stretch",
    "interpolation": "bilinear",
    "white_level": "format",
    "black_level": "auto",
}


class ImageCache:
    """Each entry is a file of its own, written atomically, so jobs need no lock to share them."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._can_store = True

    @staticmethod
    def key(image: Encoded) -> bytes:
        return content_digest(image)[:DIGEST_BYTES]

    def has(self, key: bytes) -> bool:
        return os.path.isfile(self._entry(key))  # noqa: PTH113  (never raises)

    def read(self, key: bytes) -> Tensor | None:
        """Return None for an entry that is missing or damaged."""
        try:
            return read_tensors(self._entry(key))[0]["features"]
        except (InputError, OSError):
            return None

    def store(self, key: bytes, values: Tensor) -> None:
        if not self._can_store:
            return
        try:
            write_tensors(self._entry(key), {"features": values}, {})
        except OSError as error:
            could_store, self._can_store = self._can_store, False
            if could_store:
                logger.warning("Not caching features (%s). Set CPJDOT_CACHE elsewhere.", error)

    def _entry(self, key: bytes) -> Path:
        return self.folder / key[:1].hex() / f"{key[1:].hex()}.safetensors"


def cache_folder() -> Path:
    if chosen := os.environ.get("CPJDOT_CACHE"):
        return Path(chosen).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "cpjdot"


def backbone_key(weights: Mapping[str, Tensor], settings: ModelSettings) -> str:
    """Hash all that shapes the features. Where the weights came from does not."""
    values = settings.model_dump(mode="json", include=set(FEATURE_FIELDS))
    shaping = {key: value for key, value in values.items() if value != _UNKEYED.get(key)}
    if settings.allows_half:
        shaping["precision"] = "half"
    if settings.dicom_headers and settings.white_level != "auto":  # which means no deep images
        shaping["dicom_headers"] = True
    if settings.layers:
        shaping["layers"] = settings.layers
    text = json.dumps(shaping, separators=(",", ":"), ensure_ascii=False)
    digest = hashlib.sha256(f"{PREPROCESSING_VERSION}{text}".encode())
    if settings.has_factory:
        with suppress(OSError, TypeError):  # compiled modules have no source
            digest.update(Path(inspect.getfile(import_factory(settings.backbone))).read_bytes())
    return with_weights(digest, weights)


def with_weights(digest: "hashlib._Hash", weights: Mapping[str, Tensor]) -> str:
    for name, tensor in weights.items():
        digest.update(name.encode())
        digest.update(tensor.cpu().reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()[:16]
