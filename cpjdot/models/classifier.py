"""The network f = h∘g that every method trains, and the form in which it is deployed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn import functional as F

COSINE_TEMPERATURE = 0.05


@dataclass(frozen=True)
class Architecture:
    """All that is needed, beside the backbone, to rebuild a model for its stored weights.

    `width` is that of the features, or of the backbone's output. `hidden` is the width of the
    layer between them and the head, or None for no such layer.
    """

    width: int
    classes: int
    hidden: int | None
    activation: bool = True
    head: Literal["linear", "cosine"] = "linear"
    bias: bool = True
    members: int = 1


class Classifier(nn.Module):
    """inputs → backbone → standardisation → hidden layer → embeddings → head → logits."""

    centre: Tensor
    scale: Tensor

    def __init__(self, architecture: Architecture, backbone: nn.Module | None = None) -> None:
        super().__init__()
        self.architecture = architecture
        self.backbone = nn.Identity() if backbone is None else backbone
        self.register_buffer("centre", torch.zeros(architecture.width))
        self.register_buffer("scale", torch.ones(architecture.width))
        self.hidden = nn.Sequential()
        if architecture.hidden is not None:
            self.hidden.append(nn.Linear(architecture.width, architecture.hidden))
            if architecture.activation:
                self.hidden.append(nn.ReLU())
        self.head = nn.Linear(
            architecture.hidden or architecture.width, architecture.classes, architecture.bias
        )
        self.mixed_precision = False
        self.half_type: torch.dtype | None = None  # under mixed precision; None is the device's own

    def features(self, inputs: Tensor) -> Tensor:
        """Standardised float32 features. Only the backbone ever runs in half precision."""
        if self.mixed_precision:
            with torch.autocast(inputs.device.type, self.half_type):
                features = self.backbone(inputs)
        else:
            features = self.backbone(inputs)
        return (features.float() - self.centre).div_(self.scale)

    def embed(self, inputs: Tensor) -> Tensor:
        return self.hidden(self.features(inputs))

    def classify(self, embeddings: Tensor) -> Tensor:
        if self.architecture.head == "cosine":
            return self.head(F.normalize(embeddings, dim=1)) / COSINE_TEMPERATURE
        return self.head(embeddings)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.classify(self.embed(inputs))


class Model(nn.Module):
    """What training yields: the mean prediction of its members, shifted by a class offset.

    Most methods have one member. The offset is how a method corrects for the target's class prior.
    """

    offset: Tensor

    def __init__(self, members: Sequence[Classifier], offset: Tensor | None = None) -> None:
        super().__init__()
        self.architecture = members[0].architecture
        self.members = nn.ModuleList(members)
        if offset is None:
            offset = members[0].centre.new_zeros(self.architecture.classes)
        self.register_buffer("offset", offset)

    def forward(self, inputs: Tensor) -> Tensor:
        """Logits, [rows, classes]."""
        log_probabilities = torch.stack([member(inputs).log_softmax(1) for member in self.members])
        return log_probabilities.logsumexp(0) - math.log(len(self.members)) + self.offset
