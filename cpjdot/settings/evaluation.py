"""The `eval` section: how predictions are calibrated and measured."""

from typing import Literal

from cpjdot.settings.section import Count, Level, Positive, Section


class EvalSettings(Section):
    alpha: Level = 0.1
    score: Literal["hps", "aps", "raps", "saps"] = "aps"
    randomized: bool = True
    repeats: Count = 100
    temperature: Literal["auto", "fit"] | Positive = "auto"
