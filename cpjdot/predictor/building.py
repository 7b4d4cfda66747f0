"""Make the predictor of a model that has just been trained."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from cpjdot.auto.fit import adapted_pool
from cpjdot.auto.model import AutoModel
from cpjdot.auto.tuning import TunedView, halves
from cpjdot.data.samples import Task
from cpjdot.models.classifier import Architecture
from cpjdot.predictor.auto import AutoHead
from cpjdot.predictor.encoder import FeatureUniform, FrozenEncoder
from cpjdot.predictor.folder import new_card
from cpjdot.predictor.layouts import describe_representations, describe_views, with_views
from cpjdot.predictor.network import FROZEN, UNIFORM, StoredNetwork
from cpjdot.predictor.parts import Columns, Representation
from cpjdot.predictor.predictor import Predictor
from cpjdot.predictor.seen import Seen
from cpjdot.predictor.split import SplitHead
from cpjdot.settings import Settings


def auto_predictor(
    model: AutoModel,
    task: Task,
    settings: Sequence[Settings],
    device: str | torch.device = "cpu",
    tuned: Mapping[str, TunedView] | None = None,
) -> Predictor:
    """Join an `auto` model with its backbones and tuned views. `settings` has each backbone's."""
    representations: tuple[Representation, ...] = (Columns(),)
    if task.source.paths is not None:
        representations = tuple(FrozenEncoder.new(own.model, task, device) for own in settings)
    width, seed, tuned = model.views[0].width, settings[0].seed, tuned or {}
    card = new_card(settings[0], task, Architecture(width, len(task.classes), None), temperature=1)
    card = describe_representations(card, representations, width)
    shaped = [adapted_pool(task, seed)]
    if any(view.saw_pool for view in tuned.values()):
        shaped.append(task.unlabeled.take(halves(task.unlabeled, seed) == 0))
    return Predictor(
        describe_views(card, model, tuned),
        with_views(representations, model, tuned, device),
        AutoHead(model),
        Seen.of([task.source, task.labeled], shaped, task.validation),
        trust=",".join(own.model.backbone for own in settings),
    )


def network_predictor(
    architecture: Architecture,
    weights: Mapping[str, Tensor],
    settings: Settings,
    task: Task,
    *,
    temperature: float,
    heldout_logits: Tensor,
    shares: tuple[float, ...] | None = None,
) -> Predictor:
    """Calibrate a trained network on the task's held-out samples.

    `weights` is the state dict of the trained `Model`. A frozen backbone is added to it here.
    """
    card = new_card(settings, task, architecture, temperature=temperature, shares=shares)
    if card.takes_images and task.source.features is not None:
        tensors = FrozenEncoder.new(card.model, task).tensors
        weights = {**weights, **{FROZEN + name: tensor for name, tensor in tensors.items()}}
        if card.model.allows_half:
            weights[UNIFORM] = FeatureUniform.fit(task.source.features, settings.seed).direction
    network, heldout = StoredNetwork(card, weights, trust=settings.model.backbone), task.heldout
    if heldout.features is not None and len(heldout):
        # Rows of a table can repeat. A copy of the row that sets the threshold must tie with it.
        heldout_logits = network.feature_logits(heldout.features)
    views = network.views_of(heldout_logits.detach(), heldout.features)
    head, _ = SplitHead.calibrate(views, heldout.labels, heldout.groups, card)
    seen = Seen.of([task.source, task.labeled], [task.unlabeled, task.validation], heldout)
    return Predictor(card, (network,), head, seen, task.transductive, settings.model.backbone)
