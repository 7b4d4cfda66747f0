"""The `eval` section: how predictions are calibrated and measured."""

from typing import Any, Literal

from pydantic import Field, ValidatorFunctionWrapHandler, field_validator

from cpjdot.settings.section import Count, Level, Positive, Section, Weight

Calibration = Literal["marginal", "class", "class_group"]


class EvalSettings(Section):
    alpha: Level = 0.1
    extra_alphas: tuple[Level, ...] = ()
    # Below a half, it is likelier to be a δ given by mistake than a wish.
    confidence: float | None = Field(default=None, ge=0.5, lt=1)
    score: Literal["hps", "aps", "raps", "saps", "pas"] = "aps"
    randomized: bool = True
    never_empty: bool = False
    raps_penalty: Weight = 0.01
    raps_free_ranks: int = Field(default=1, ge=0)
    saps_weight: Positive = 0.2
    conflict_penalty: Weight = 0.0
    calibration: Calibration = "marginal"
    temperature: Literal["auto", "fit"] | Positive = "auto"
    per_group: Literal["one", "all"] = "one"
    repeats: Count = 100
    pictures: int = Field(default=4, ge=0, le=50)

    @field_validator("extra_alphas", mode="before")
    @classmethod
    def _as_list(cls, value: Any) -> Any:
        if isinstance(value, str):
            return value.split(",")
        return [value] if isinstance(value, int | float) else value

    @field_validator("temperature", mode="wrap")
    @classmethod
    def _one_complaint(cls, value: Any, validate: ValidatorFunctionWrapHandler) -> Any:
        try:
            return validate(value)
        except ValueError:
            raise ValueError("use auto, fit or a number above 0") from None

    @property
    def alphas(self) -> tuple[float, ...]:
        """Every level to report, with the headline first."""
        return tuple(dict.fromkeys((self.alpha, *self.extra_alphas)))

    @property
    def variant(self) -> str:
        """The score in words, with all that changes its sets."""
        name = self.score.upper()
        if self.score not in ("hps", "pas"):
            name = f"{'randomised' if self.randomized else 'deterministic'} {name}"
        if self.score == "raps":
            name += f" (penalty {self.raps_penalty:g} beyond rank {self.raps_free_ranks})"
        if self.score == "saps":
            name += f" (weight {self.saps_weight:g})"
        if self.conflict_penalty:
            name += f", conflict penalty {self.conflict_penalty:g}"
        if self.confidence:
            name += f", {100 * self.confidence:g}% confidence"
        return f"{name}, never empty" if self.never_empty else name
