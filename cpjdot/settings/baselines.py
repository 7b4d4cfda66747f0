"""The `method` section of each baseline.

Defaults are the published ones, where there are any. `ByInput` marks those that do not carry over
from images to fixed features. Lengths are fractions of `train.steps`.
"""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from cpjdot.settings.by_input import AUTO, ByInput
from cpjdot.settings.section import Count, Fraction, Level, Positive, Section, Weight

Head = Literal["cosine", "linear"]
BelowOne = Annotated[float, Field(ge=0, lt=1)]


class MmeSettings(Section):
    name: Literal["mme"] = "mme"
    head: Head = "cosine"
    entropy_weight: Annotated[Weight, ByInput(images=0.1, features=0.03)] = AUTO


class CdacSettings(Section):
    name: Literal["cdac"] = "cdac"
    head: Head = "cosine"
    top_k: Count = 5
    clustering_weight: Annotated[Weight, ByInput(images=1.0, features=0.1)] = AUTO
    confidence: Fraction = 0.95
    consistency_weight: Annotated[Weight, ByInput(images=30.0, features=3.0)] = AUTO
    ramp_fraction: Fraction = 1.0
    warmup_fraction: Annotated[BelowOne, ByInput(images=0.0, features=0.25)] = AUTO


class DecotaSettings(Section):
    name: Literal["decota"] = "decota"
    head: Head = "cosine"
    source_fraction: BelowOne = 0.25
    shots_fraction: BelowOne = 0.1
    confidence: Fraction = 0.5
    mixup_concentration: Positive = 1.0

    @model_validator(mode="after")
    def _leave_steps_for_co_training(self) -> Self:
        if self.source_fraction + self.shots_fraction >= 1:
            raise ValueError(
                "source_fraction and shots_fraction leave no steps for co-training, "
                "so make their sum less than 1"
            )
        return self


class PromlSettings(Section):
    name: Literal["proml"] = "proml"
    head: Head = "cosine"
    confidence: Fraction = 0.95
    transport_confidence: Fraction = 0.1
    prototype_weight: Weight = 1.0
    prototype_temperature: Positive = 0.05
    prototype_momentum: BelowOne = 0.9
    batch_weight: Annotated[Weight, ByInput(images=2.0, features=0.2)] = AUTO
    sharpening_temperature: Positive = 0.1
    warmup_fraction: Annotated[BelowOne, ByInput(images=0.002, features=0.2)] = AUTO
    average_decay: BelowOne = 0.99


class EftlSettings(Section):
    name: Literal["eftl"] = "eftl"
    head: Head = "cosine"
    source_fraction: Annotated[BelowOne, ByInput(images=1 / 6, features=0.02)] = AUTO
    pseudo_labels: bool = True
    label_smoothing: BelowOne = 0.1
    confidence: Fraction = 0.85
    entropy_weight: Weight = 0.1


class IdmneSettings(Section):
    name: Literal["idmne"] = "idmne"
    head: Head = "cosine"
    confidence: Fraction = 0.95
    mixup_concentration: Positive = 2.0
    mixup_weight: Annotated[Weight, ByInput(images=1.0, features=0.3)] = AUTO
    expansion_weight: Annotated[Weight, ByInput(images=0.1, features=0.3)] = AUTO


class DeepjdotSettings(Section):
    name: Literal["deepjdot"] = "deepjdot"
    head: Annotated[Head, ByInput(images="linear", features="cosine")] = AUTO
    distance_weight: Weight = 1e-3
    label_weight: Annotated[Weight, ByInput(images=1e-4, features=0.01)] = AUTO
    use_shots: bool = True


class JumbotSettings(Section):
    name: Literal["jumbot"] = "jumbot"
    head: Annotated[Head, ByInput(images="linear", features="cosine")] = AUTO
    distance_weight: Annotated[Weight, ByInput(images=0.01, features=0.003)] = AUTO
    label_weight: Weight = 0.5
    entropy_weight: Positive = 0.01
    marginal_penalty: Positive = 0.5
    use_shots: bool = True


class ConftrSettings(Section):
    """The authors' own defaults, `free_size` 1 and no cross-entropy, collapse from scratch."""

    name: Literal["conftr"] = "conftr"
    head: Head = "linear"
    alpha: Level = 0.01
    dispersion: Positive = 0.1
    sigmoid_temperature: Positive = 1.0
    size_weight: Weight = 1.0
    free_size: int = Field(default=0, ge=0)
    coverage_weight: Weight = 0.0
    conflict_weight: Weight = 0.0
    cross_entropy_weight: Weight = 1.0


BaselineSettings = (
    MmeSettings
    | CdacSettings
    | DecotaSettings
    | PromlSettings
    | EftlSettings
    | IdmneSettings
    | DeepjdotSettings
    | JumbotSettings
    | ConftrSettings
)
