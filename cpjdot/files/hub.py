"""A timm or Hugging Face model's files, from a local folder or from the hub.

Only configurations and weights are ever fetched, never code. What is in the hub's cache is used
without asking for anything newer, so a name keeps meaning one revision and works offline.
"""

import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cpjdot.errors import InputError

CONFIG = "config.json"
PROCESSOR_CONFIG = "preprocessor_config.json"
WEIGHT_FILES = (
    *("model.safetensors", "model.safetensors.index.json"),
    *("pytorch_model.bin", "pytorch_model.bin.index.json"),
)

_HUB_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*")


@dataclass(frozen=True)
class Snapshot:
    """A model's folder on this machine. `revision` is its commit, or None for a user's folder."""

    name: str
    folder: Path
    revision: str | None

    @property
    def config(self) -> dict[str, Any]:
        try:
            config = json.loads((self.folder / CONFIG).read_bytes())
            library(config)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"model.backbone={self.name} has no usable {CONFIG} ({error}). Give a model that "
                "timm or transformers saved; a lone file of weights goes into model.weights."
            ) from None
        return config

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
    folder = _download(name, CONFIG, revision).parent
    return Snapshot(name, folder, folder.name)


def library(config: dict[str, Any]) -> str:
    """The package that builds a network from this configuration."""
    if "architecture" in config:
        return "timm"
    if "model_type" in config:
        return "transformers"
    raise ValueError("it names neither an architecture nor a model_type")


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
        remedy = "It has no such file. Choose an image model of timm or transformers."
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
