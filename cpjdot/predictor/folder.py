"""The model folder: a readable card, and one file of tensors that vouches for the card."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
import safetensors.torch
import torch
from pydantic import Field, ValidationError
from torch import Tensor

from cpjdot.compat.pickles import upgrade_predictor
from cpjdot.compat.settings import upgrade_section
from cpjdot.conformal.strata import Strata, strata_of
from cpjdot.data.coding import Coding
from cpjdot.data.samples import Task
from cpjdot.errors import InputError
from cpjdot.files.storage import (
    FORMAT_VERSION,
    atomic,
    check_version,
    damaged,
    read_json,
    write_json,
)
from cpjdot.files.tensors import read_tensors, write_tensors
from cpjdot.models.backbones import described
from cpjdot.models.classifier import Architecture
from cpjdot.names import counted
from cpjdot.settings import Settings
from cpjdot.settings.evaluation import EvalSettings
from cpjdot.settings.model import ModelSettings
from cpjdot.settings.section import Positive, Section

CARD_FILE = "model.json"
TENSOR_FILE = "model.safetensors"
# The `data` settings that also apply to the tables that a model is given later.
READING = (
    *("file_column", "label_column", "group_by", "group_copies"),
    *("class_map", "target_class_map", "side_columns"),
)


class ModelCard(Section):
    """All of a predictor that is not a tensor. `model` includes the preprocessing of images."""

    method: str
    seed: int
    classes: tuple[str, ...]
    class_groups: dict[str, list[str]]
    conflicts: list[list[bool]] | None
    takes_features: bool
    takes_images: bool
    feature_names: tuple[str, ...] | None
    coding: Coding | None = None  # makes those features from categories and missing values
    medians: tuple[float, ...] | None = None  # fill the gaps of new samples if there is no coding
    side_coding: Coding | None = None  # makes `side` from `data.side_columns`
    reading: dict[str, Any] = Field(default_factory=dict)  # the `READING` settings of the run
    grouped_by: tuple[str, ...] = ()  # the column or argument that named the target's groups
    architecture: Architecture
    model: ModelSettings
    backbone_config: dict[str, Any] | None = None  # a timm or Hugging Face model's own
    eval: EvalSettings
    temperature: Positive
    shares: tuple[Positive, ...] | None = None  # of the classes, for the score `pas`
    more_backbones: tuple[dict[str, Any], ...] = ()  # that a searched `auto` model chooses among
    views: tuple[str, ...] = ()  # that an `auto` model averages
    tuned_views: dict[str, dict[str, Any]] = Field(default_factory=dict)  # of those, by name
    caveats: int = 0  # only counted, as their texts may name patients and files

    @property
    def strata(self) -> Strata:
        return strata_of(self.eval, self.classes, self.class_groups)

    def protecting(self, classes: Any) -> Self:
        """Return the card with these classes protected too.

        None can be dropped, since extra cases of one may calibrate, which only protection allows.
        """
        more = Settings().override({"eval.protect": classes}).eval.protect
        protect = tuple(dict.fromkeys((*self.eval.protect, *more)))
        settings = self.eval.model_copy(update={"protect": protect})
        strata_of(settings, self.classes, self.class_groups)
        return self.model_copy(update={"eval": settings})

    @property
    def caveat_notice(self) -> str | None:
        if not self.caveats:
            return None
        return (
            f"This model's data drew {counted(self.caveats, 'warning')} that its coverage may not "
            "hold. Before you rely on it, read its run's report, `notices_` of its estimator, or "
            "what was printed when it was recalibrated."
        )


def new_card(settings: Settings, task: Task, architecture: Architecture, **more: Any) -> ModelCard:
    takes_images = task.source.paths is not None
    model, config = (
        described(settings.model, task.levels) if takes_images else (settings.model, None)
    )
    return ModelCard(
        method=settings.method.name,
        seed=settings.seed,
        classes=task.classes,
        class_groups=task.class_groups,
        conflicts=None if task.conflicts is None else task.conflicts.tolist(),
        takes_features=not task.has_images,
        takes_images=takes_images,
        feature_names=task.feature_names,
        coding=task.coding,
        medians=task.medians,
        side_coding=task.side_coding,
        grouped_by=task.grouped_by,
        reading={name: getattr(settings.data, name) for name in READING},
        architecture=architecture,
        model=model,
        backbone_config=config,
        eval=settings.eval,
        caveats=len(task.caveats),
        **more,
    )


def write_model(folder: Path, card: ModelCard, tensors: Mapping[str, Tensor]) -> None:
    if (folder / "model" / CARD_FILE).exists():
        raise InputError(
            f"{folder} already has a model, in {folder / 'model'}, which this one would hide. "
            "Save to another folder, or to that one to replace it."
        )
    content = card.model_dump(mode="json")
    # Nested, so that neither file is replaced until both have been written in full.
    with atomic(folder / CARD_FILE) as temporary:
        write_json(temporary, content)
        write_tensors(folder / TENSOR_FILE, tensors, {"card": _digest(content)})


def read_model(folder: Path) -> tuple[ModelCard, dict[str, Tensor]]:
    content = read_json(folder / CARD_FILE)
    tensors, header = read_tensors(folder / TENSOR_FILE)
    if header.get("card") != _digest(content):
        raise damaged(folder, f"{CARD_FILE} was edited, or does not belong to {TENSOR_FILE}")
    return _read_card(content, folder / CARD_FILE), tensors


def pack_model(card: ModelCard, tensors: Mapping[str, Tensor]) -> dict[str, Any]:
    """Return what `write_model` would write, as plain values that name no class of ours."""
    copies = {name: own.detach().to("cpu", copy=True).contiguous() for name, own in tensors.items()}
    return {
        "format_version": FORMAT_VERSION,
        "card": card.model_dump(mode="json"),
        "tensors": safetensors.torch.save(copies),
    }


def unpack_model(state: Mapping[str, Any]) -> tuple[ModelCard, dict[str, Tensor], str | None]:
    """Return the card, tensors and trusted backbones of a pickled predictor of any release."""
    name = Path("The pickled model")
    if "format_version" in state:
        check_version(name, state["format_version"])
        tensors = safetensors.torch.load(state["tensors"])
    else:
        state = upgrade_predictor(state)
        tensors = {
            key: value.cpu() if isinstance(value, Tensor) else torch.from_numpy(np.array(value))
            for key, value in state["tensors"].items()
        }
    return _read_card(state["card"], name), tensors, state["trust"]


def _read_card(content: Mapping[str, Any], path: Path) -> ModelCard:
    method = content.get("method")
    upgraded = {name: upgrade_section(name, content[name], method) for name in ("model", "eval")}
    try:
        return ModelCard.model_validate({**content, **upgraded})
    except ValidationError as error:
        key = ".".join(map(str, error.errors()[0]["loc"]))
        raise InputError(
            f"{path} has an entry, {key}, that this release does not understand. "
            "Install the release of cpjdot that wrote it."
        ) from None


def find_model_folder(path: Path) -> Path:
    """The model folder that `path` is, or that the run or sweep at `path` ended in."""
    for folder in (path, path / "model"):
        if (folder / CARD_FILE).exists() or (folder / TENSOR_FILE).exists():
            return folder
    cause = f"holds no {CARD_FILE} or model/{CARD_FILE}" if path.is_dir() else "is not a folder"
    raise InputError(f"{path} {cause}. Give a model folder, or that of a finished run or search.")


def _digest(content: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
