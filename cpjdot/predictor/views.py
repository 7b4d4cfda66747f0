"""The representation of an `auto` model that averages views: one pass of a backbone feeds all."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from cpjdot.auto.tuning import TunedView
from cpjdot.auto.views import Features, named_inputs, side_by_side
from cpjdot.data.domain import Domain
from cpjdot.models.blocks import Layered, watching
from cpjdot.models.inference import evaluating
from cpjdot.models.precision import true_float32
from cpjdot.models.tail import Tail, as_cached
from cpjdot.predictor.encoder import FrozenEncoder
from cpjdot.predictor.parts import Views


@dataclass(frozen=True, eq=False)
class AveragedViews:
    """`inputs` names each view's matrices. A model of tables has no `encoder`."""

    inputs: tuple[tuple[str, ...], ...]
    encoder: FrozenEncoder | None
    tuned: Mapping[str, TunedView]
    device: str | torch.device = "cpu"

    @property
    def tensors(self) -> dict[str, Tensor]:
        """Return the backbone once, and of each tuned view only what it changed."""
        tuned = {
            f"tuned.{view}.{name}": tensor
            for view, own in self.tuned.items()
            for name, tensor in own.tensors.items()
        }
        return {**(self.encoder.tensors if self.encoder else {}), **tuned}

    def check_trust(self) -> None:
        if self.encoder is not None:
            self.encoder.check_trust()

    def served(self, samples: Domain) -> list[int]:
        """List the views that these samples can fill. A table has fewer than the images had."""
        has_images = samples.features is None
        names = {*named_inputs(samples), *(("features", "layers") if has_images else ())}
        names |= {name for name, view in self.tuned.items() if has_images or not view.on_images}
        return [at for at, inputs in enumerate(self.inputs) if names.issuperset(inputs)]

    def with_views(self, kept: Sequence[int]) -> Self:
        inputs = tuple(self.inputs[at] for at in kept)
        tuned = {name: view for name, view in self.tuned.items() if any(name in i for i in inputs)}
        return replace(self, inputs=inputs, tuned=tuned)

    def views(self, samples: Domain) -> Views:
        inputs = named_inputs(samples)
        if samples.features is None:
            inputs |= self._of_images(np.asarray(samples.paths).tolist())
        for name, view in self.tuned.items():
            if not view.on_images:
                inputs[name] = view.table_features(inputs["features"], self.device)
        return [side_by_side(inputs, names) for names in self.inputs]

    @true_float32()
    def _of_images(self, images: list) -> dict[str, Features]:
        assert self.encoder is not None
        layered, tails = self._networks
        entries = {name: layered.backbone.get_submodule(own.first) for name, own in tails.items()}
        rows = []
        with evaluating(layered):
            for image in self.encoder.inputs(images):
                with watching(list(set(entries.values()))) as calls:
                    found = dict(zip(("features", "layers"), layered.apart(image), strict=True))
                before: dict[nn.Module, Tensor] = {call.module: call.input for call in calls}
                for name, tail in tails.items():
                    found[name] = tail(as_cached(before[entries[name]]).float())
                rows.append(found)
        return {name: torch.cat([row[name] for row in rows]).cpu().numpy() for name in rows[0]}

    @cached_property
    def _networks(self) -> tuple[Layered, dict[str, Tail]]:
        assert self.encoder is not None
        backbone, settings = self.encoder.backbone, self.encoder.settings
        tails = {
            name: Tail(backbone, view.depth, settings.image_size, summarized=True).load_tuned(
                view.tensors
            )
            for name, view in self.tuned.items()
            if view.on_images
        }
        return Layered(backbone, settings), tails
