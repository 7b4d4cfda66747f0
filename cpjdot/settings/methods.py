"""The `method` section: one class per method, chosen by `method.name`.

These live apart from the methods so that settings are checked without importing torch.
"""

from typing import Annotated, Literal

from pydantic import Field

from cpjdot.settings.baselines import BaselineSettings
from cpjdot.settings.section import Level, Positive, Section, Weight


class SourceSettings(Section):
    name: Literal["source"] = "source"


class StSettings(Section):
    name: Literal["st"] = "st"


class CpjdotSettings(Section):
    name: Literal["cpjdot"] = "cpjdot"
    lambda_a: Weight = 0.01
    lambda_cls: Weight = 2.0
    lambda_c: Weight = 0.01
    alpha: Level = 0.1
    sigmoid_temperature: Positive = 1.0


class CpjdotPlusSettings(Section):
    name: Literal["cpjdot-plus"] = "cpjdot-plus"
    lambda_a: Weight = 0.1
    lambda_cls: Weight = 2.0
    lambda_c: Weight = 0.01
    alpha: Level = 0.1
    sigmoid_temperature: Positive = 0.3


MethodSettings = Annotated[
    SourceSettings | StSettings | CpjdotSettings | CpjdotPlusSettings | BaselineSettings,
    Field(discriminator="name"),
]
