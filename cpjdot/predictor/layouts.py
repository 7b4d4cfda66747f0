"""Where a predictor's parts lie in its folder. Only this module knows that there are two layouts.

A network's weights keep their own names. In an `auto` model, representation number `i` is under
`backbones.i.`, and the card describes it. A search's tuned views are under `backbones.0.tuned.`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from cpjdot.auto.model import AutoModel
from cpjdot.auto.tuning import TunedView
from cpjdot.files.nested import from_tensors, to_tensors
from cpjdot.predictor.auto import AutoHead
from cpjdot.predictor.encoder import FrozenEncoder
from cpjdot.predictor.folder import ModelCard
from cpjdot.predictor.network import StoredNetwork
from cpjdot.predictor.parts import Columns, Head, Representation
from cpjdot.predictor.seen import Seen
from cpjdot.predictor.split import SplitHead
from cpjdot.predictor.views import AveragedViews

CALIBRATION_SEEN = "calibration.seen"


class Parts(NamedTuple):
    representations: tuple[Representation, ...]
    head: Head
    seen: Seen
    calibration_seen: bool


def read_parts(
    card: ModelCard, tensors: dict[str, Tensor], trust: str | None, device: torch.device
) -> Parts:
    record = (
        from_tensors(Seen, tensors, "seen", torch.device("cpu")),
        bool(tensors[CALIBRATION_SEEN]),
    )
    if card.method != "auto":
        weights = {k: v for k, v in tensors.items() if not k.startswith(("calibration.", "seen."))}
        network = StoredNetwork(card, weights, trust=trust, device=device)
        return Parts((network,), SplitHead.from_tensors(tensors), *record)
    representations: tuple[Representation, ...] = (Columns(),)
    if card.takes_images:
        first = {"model": card.model.model_dump(), "backbone_config": card.backbone_config}
        representations = tuple(
            FrozenEncoder.from_description(own, _backbone(at, tensors), trust, device)
            for at, own in enumerate([first, *card.more_backbones])
        )
    head = AutoHead.from_tensors(tensors, device)
    tuned = {
        name: TunedView(**own, tensors=_under(f"backbones.0.tuned.{name}.", tensors))
        for name, own in card.tuned_views.items()
    }
    return Parts(with_views(representations, head.model, tuned, device), head, *record)


def with_views(
    representations: tuple[Representation, ...],
    model: AutoModel,
    tuned: Mapping[str, TunedView],
    device: str | torch.device,
) -> tuple[Representation, ...]:
    """Wrap the columns or the backbone of a model that averages views. Others take them plain."""
    if model.evidence is None:
        return representations
    [own] = representations
    encoder = own if isinstance(own, FrozenEncoder) else None
    return (AveragedViews(tuple(view.inputs for view in model.views), encoder, tuned, device),)


def narrowed(card: ModelCard, parts: Parts, kept: Sequence[int]) -> tuple[ModelCard, Parts]:
    """Keep only some of the views of a model that averages them."""
    [views], head = parts.representations, parts.head
    assert isinstance(views, AveragedViews) and isinstance(head, AutoHead)
    views, head = views.with_views(kept), AutoHead(head.model.with_views(kept))
    card = describe_views(card, head.model, views.tuned)
    return card, parts._replace(representations=(views,), head=head)


def describe_views(card: ModelCard, model: AutoModel, tuned: Mapping[str, TunedView]) -> ModelCard:
    names = () if model.evidence is None else tuple(view.name for view in model.views)
    descriptions = {name: view.description for name, view in tuned.items()}
    return card.model_copy(update={"views": names, "tuned_views": descriptions})


def stored_tensors(card: ModelCard, parts: Parts) -> dict[str, Tensor]:
    tensors = {**parts.head.tensors, **to_tensors(parts.seen, "seen")}
    for at, representation in enumerate(parts.representations):
        prefix = f"backbones.{at}." if card.method == "auto" else ""
        tensors |= {prefix + name: own for name, own in representation.tensors.items()}
    return tensors | {CALIBRATION_SEEN: torch.tensor(parts.calibration_seen)}


def describe_representations(
    card: ModelCard, representations: Sequence[Representation], width: int
) -> ModelCard:
    """Return the card with these backbones, if any, the first of which gives `width` features."""
    encoders = [own for own in representations if isinstance(own, FrozenEncoder)]
    if not encoders:
        return card
    first, *others = encoders
    changes = {
        "model": first.settings,
        "backbone_config": first.config,
        "more_backbones": tuple(other.description for other in others),
        "takes_features": not others,  # one table of features cannot stand in for several
        "architecture": replace(card.architecture, width=width),
    }
    return card.model_copy(update=changes)


def _backbone(at: int, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    own = _under(f"backbones.{at}.", tensors)
    return {name: tensor for name, tensor in own.items() if not name.startswith("tuned.")}


def _under(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {k.removeprefix(prefix): v for k, v in tensors.items() if k.startswith(prefix)}
