"""The `train` section: the optimiser and the loop, shared by every method."""

from typing import Literal

from pydantic import Field

from cpjdot.settings.section import Count, Positive, Section, Weight


class TrainSettings(Section):
    steps: Count = 600
    batch_size: int = Field(default=65, ge=2)
    optimizer: Literal["sgd", "adamw"] = "sgd"
    learning_rate: Positive = 0.01
    backbone_rate_factor: Weight = 0.1
    rate_decay: Weight = 0.0
    momentum: float = Field(default=0.9, ge=0, lt=1)
    weight_decay: Weight = 5e-4
    feature_dropout: float = Field(default=0.3, ge=0, lt=1)
    feature_noise: Weight = 0.0
    reports: Count = 6
    workers: int | None = Field(default=None, ge=0)
    image_cache_mb: int = Field(default=2048, ge=0)
    activation_cache_mb: int = Field(default=20_000, ge=0)
    mixed_precision: bool = True
