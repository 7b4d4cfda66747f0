"""The `method` section: one class per method, chosen by `method.name`.

These live apart from the methods so that settings are checked without importing torch.
"""

from typing import Annotated, Literal

from pydantic import Field

from cpjdot.settings.auto import AutoSettings, PeerSettings
from cpjdot.settings.baselines import BaselineSettings, BelowOne, Head
from cpjdot.settings.section import Count, Fraction, Level, Positive, Section, Weight


class SourceSettings(Section):
    name: Literal["source"] = "source"
    head: Head = "cosine"


class StSettings(Section):
    name: Literal["st"] = "st"
    head: Head = "cosine"


class TransportSettings(Section):
    """What both CP-JDOT methods have. The defaults are those published for Office-Home."""

    lambda_a: Weight = 0.01
    lambda_cls: Weight = 2.0
    lambda_c: Weight = 0.01
    lambda_shots: Weight = 0.0
    alpha: Level = 0.1
    lambda_conflict: Weight = 0.0
    lambda_ctrl: Weight | None = None
    score: Literal["hps", "aps", "log"] = "hps"
    sigmoid_temperature: Positive = 1.0
    sort_temperature: Positive = 0.01
    cost: Literal["got", "euclidean"] = "got"
    kernel_scale: Positive = 1.0
    # One choice only: it is here so that saved settings say which entropy their weight multiplies.
    entropy: Literal["kl"] = "kl"
    entropy_weight: Positive = 0.02
    marginal_penalty: Positive = 0.5
    solver: Literal["native", "pot"] = "native"


class CpjdotSettings(TransportSettings):
    name: Literal["cpjdot"] = "cpjdot"


class CpjdotPlusSettings(TransportSettings):
    name: Literal["cpjdot-plus"] = "cpjdot-plus"
    lambda_a: Weight = 0.1
    lambda_c: Weight = 0.1
    lambda_shots: Weight = 1.0
    alpha: Level = 0.05
    score: Literal["hps", "aps", "log"] = "log"
    sigmoid_temperature: Positive = 0.5
    kernel_scale: Positive = 0.1

    head: Head = "cosine"
    view: Literal["weak", "strong"] = "strong"
    average_decay: BelowOne = 0.999
    warmup_fraction: BelowOne = 1 / 6
    threshold: Literal["pool", "shots"] = "pool"

    lambda_teacher: Weight = 1.0
    refreshes: Count = 10
    neighbors: Count = 10
    diffusion: BelowOne = 0.8
    sharpening: Positive = 1.5
    balancing: Fraction = 0.8
    least_trust: Fraction = 0.0
    least_pace: Fraction = 0.1
    label_shift: bool = True


MethodSettings = Annotated[
    SourceSettings
    | StSettings
    | CpjdotSettings
    | CpjdotPlusSettings
    | BaselineSettings
    | AutoSettings
    | PeerSettings,
    Field(discriminator="name"),
]
