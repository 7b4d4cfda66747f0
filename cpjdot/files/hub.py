"""A timm or Hugging Face model's files, from a local folder or from the hub.

Only configurations and weights are ever fetched, never code. What is in the hub's cache is used
without asking for anything newer, so a name keeps meaning one revision and works offline.
"""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cpjdot.errors import InputError
from cpjdot.files.hub_configs import from_open_clip, with_published_arguments

CONFIG = "config.json"
OPEN_CLIP_CONFIG = "open_clip_config.json"
# transformers 5 saves the second for a model that also takes text.
PROCESSOR_CONFIGS = ("preprocessor_config.json", "processor_config.json")
WEIGHT_FILES = (
    *("model.safetensors", "model.safetensors.index.json"),
    *("pytorch_model.bin", "pytorch_model.bin.index.json"),
    *("open_clip_model.safetensors", "open_clip_pytorch_model.bin"),
)

OWN_FACTORY = (
    "Any other network can be built by a function of your own: set model.backbone=module:factory, "
    "with its model.image_size, model.mean and model.std."
)

_HUB_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*")


class _NoSuchFileError(InputError):
    """The model exists, and lacks this file."""


@dataclass(frozen=True)
class Snapshot:
    """A model's folder on this machine. `revision` is its commit, or None for a user's folder."""

    name: str
    folder: Path
    revision: str | None

    @property
    def config(self) -> dict[str, Any]:
        """Return all that is needed to build the network, in the form of a `config.json`."""
        try:
            if (self.folder / OPEN_CLIP_CONFIG).exists() and not (self.folder / CONFIG).exists():
                config = from_open_clip(json.loads((self.folder / OPEN_CLIP_CONFIG).read_bytes()))
            else:
                config = json.loads((self.folder / CONFIG).read_bytes())
            library(config)
        except (OSError, ValueError, TypeError, KeyError) as error:
            raise InputError(
                f"model.backbone={self.name} has no usable {CONFIG} ({error}). Give a model that "
                "timm, transformers or open_clip saved; a lone file of weights goes into "
                f"model.weights. {OWN_FACTORY}"
            ) from None
        return with_published_arguments(config, self.name)

    def fetch_first(self, files: Sequence[str]) -> None:
        """Fetch the first of these files that the model has."""
        if self.revision is not None:
            _download_first(self.name, files, self.revision)

    def fetch(self, file: str) -> None:
        if self.revision is not None:
            _download(self.name, file, self.revision)

    def fetch_weights(self) -> None:
        if self.revision is None:
            return
        failures = []
        # A file that is here already goes first, which spares asking for those that do not exist.
        for file in sorted(WEIGHT_FILES, key=lambda file: not (self.folder / file).exists()):
            try:
                self.fetch(file)
            except InputError as failure:
                failures.append(failure)
                continue
            if file.endswith(".json"):
                shards = json.loads((self.folder / file).read_bytes())["weight_map"].values()
                for shard in sorted(set(shards)):
                    self.fetch(shard)
            return
        raise failures[0]


def snapshot(name: str, revision: str | None = None) -> Snapshot:
    """The folder `name` if there is one, or else the hub's model with its configuration fetched."""
    if (folder := Path(name).expanduser()).exists():
        return Snapshot(name, folder, None)
    if not _HUB_NAME.fullmatch(name):
        raise InputError(
            f"model.backbone names the folder {name}, which is not there. Correct the path, or "
            "give a Hugging Face name such as facebook/dinov2-small."
        )
    folder = _download_first(name, (CONFIG, OPEN_CLIP_CONFIG), revision).parent
    return Snapshot(name, folder, folder.name)


def library(config: dict[str, Any]) -> str:
    """The package that builds a network from this configuration."""
    if "architecture" in config:
        return "timm"
    if "model_type" in config:
        return "transformers"
    raise ValueError("it names neither an architecture nor a model_type")


def _download_first(name: str, files: Sequence[str], revision: str | None) -> Path:
    from huggingface_hub import try_to_load_from_cache

    def is_cached(file: str) -> bool:
        with suppress(ValueError):  # a malformed name, which `_download` explains
            return isinstance(try_to_load_from_cache(name, file, revision=revision), str)
        return False

    failures = []
    for file in sorted(files, key=lambda file: not is_cached(file)):
        try:
            return _download(name, file, revision)
        except _NoSuchFileError as failure:
            failures.append(failure)
    raise failures[0]


def _download(name: str, file: str, revision: str | None) -> Path:
    from huggingface_hub import constants, errors, hf_hub_download, try_to_load_from_cache

    try:
        cached = try_to_load_from_cache(name, file, revision=revision)
        if isinstance(cached, str):
            return Path(cached)
        return Path(hf_hub_download(name, file, revision=revision))
    except errors.GatedRepoError:
        remedy = "It is gated: accept its terms on its page, and log in with `hf auth login`."
    except (errors.RepositoryNotFoundError, errors.HFValidationError):
        remedy = (
            "There is no such model, and no such folder here. Correct model.backbone, or log in "
            "with `hf auth login` if it is private."
        )
    except errors.RevisionNotFoundError:
        remedy = f"It has no revision {revision}. Correct or clear model.revision."
    except errors.RemoteEntryNotFoundError:
        raise _NoSuchFileError(
            f"{name} on Hugging Face has no {file}. Choose an image model of timm, transformers or "
            f"open_clip. {OWN_FACTORY}"
        ) from None
    except Exception as error:  # from the network, a proxy or the disk
        cause = "HF_HUB_OFFLINE is set" if constants.HF_HUB_OFFLINE else _first_cause(error)
        remedy = (
            f"It is not in {constants.HF_HUB_CACHE}, and downloading failed ({cause}). Check the "
            f"name and the connection, or run `hf download {name} --local-dir FOLDER` on another "
            "machine, copy that here and add --set model.backbone=FOLDER."
        )
    raise InputError(f"Could not get {file} of {name} from Hugging Face. {remedy}")


def _first_cause(error: BaseException) -> str:
    error = error.__cause__ or error
    return str(error).strip().partition("\n")[0] or type(error).__name__
