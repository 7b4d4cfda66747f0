"""The `method` section: one class per method, chosen by `method.name`.

These live apart from the methods so that settings are checked without importing torch.
"""

from typing import Annotated, Any, Literal

from pydantic import Field

from cpjdot.compat.settings import MINIBATCH_DEFAULTS
from cpjdot.settings.auto import AutoSettings, PeerSettings
from cpjdot.settings.baselines import BaselineSettings, BelowOne, Head
from cpjdot.settings.by_input import AUTO, ByInput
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


MINIBATCH_ONLY = (
    *("cost", "kernel_scale", "entropy_weight", "marginal_penalty", "solver"),
    *("threshold", "sort_temperature", "sharpening", "least_pace"),
)


class CpjdotPlusSettings(TransportSettings):
    name: Literal["cpjdot-plus"] = "cpjdot-plus"
    recipe: Literal["pool", "minibatch"] = "pool"
    lambda_a: Weight = 1.4
    lambda_cls: Weight = 0.1
    lambda_c: Weight = 0.3
    lambda_shots: Weight = 1.0
    alpha: Level = 0.02
    score: Literal["hps", "aps", "log"] = "log"
    kernel_scale: Positive = 0.1

    head: Head = "cosine"
    view: Literal["weak", "strong"] = "strong"
    average_decay: BelowOne = 0.999
    warmup_fraction: BelowOne = 1 / 6
    threshold: Literal["pool", "shots"] = "pool"
    components: Count | None = 128
    merged_steps: Annotated[Count, ByInput(images=1, features=4)] = AUTO
    ridge: Annotated[Weight, ByInput(images=0.0, features=0.01)] = AUTO

    lambda_teacher: Weight = 2.0
    refreshes: Count = 10
    neighbors: Count = 15
    diffusion: BelowOne = 0.8
    sharpening: Positive = 1.5
    balancing: Fraction = 0.75
    least_trust: Fraction = 0.0
    least_pace: Fraction = 0.1
    label_shift: bool = True

    def without_effect(self) -> list[str]:
        """The settings that have been moved off their defaults, and that the recipe ignores."""
        fields = type(self).model_fields
        ignored = MINIBATCH_ONLY if self.recipe == "pool" else ()
        return [f"method.{key}" for key in ignored if getattr(self, key) != fields[key].default]


def with_recipe(values: dict[str, Any], recipe: object) -> dict[str, Any]:
    """Settings of `cpjdot-plus`, where each that was at its default has that of `recipe`."""
    pool = {key: CpjdotPlusSettings.model_fields[key].default for key in MINIBATCH_DEFAULTS}
    defaults = {"pool": pool, "minibatch": MINIBATCH_DEFAULTS}
    old = defaults[values.get("recipe", "pool")]
    new = defaults.get(str(recipe), old)
    return values | {key: new[key] for key in new if values.get(key, old[key]) == old[key]}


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
