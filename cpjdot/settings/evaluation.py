"""The `eval` section: how predictions are calibrated and measured."""

from collections.abc import Mapping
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
    # Classes or class groups, each as `NAME` or, with a coverage of its own, as `NAME:95%`.
    protect: tuple[str, ...] = ()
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

    @field_validator("protect", mode="before")
    @classmethod
    def _as_entries(cls, value: Any) -> Any:
        """Take one name, a list, or a mapping from names to coverages. Names need not be text."""
        value = value.tolist() if hasattr(value, "tolist") else value
        if isinstance(value, Mapping):
            return [str(name) if at is None else f"{name}:{at}" for name, at in value.items()]
        if isinstance(value, list | tuple | set):
            parts = sorted(value, key=str) if isinstance(value, set) else value
            return [entry for part in parts for entry in cls._as_entries(part)]
        return [] if value is None or value == "" else [str(value)]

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
