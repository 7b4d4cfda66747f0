"""The `eval` section: how predictions are calibrated and measured."""

from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import Field, ValidatorFunctionWrapHandler, field_validator

from cpjdot.settings.section import Count, Level, Positive, Section, Weight

Calibration = Literal["marginal", "class", "class_group"]


class EvalSettings(Section):
    """How predictions are calibrated and measured: the `eval` section of the settings.

    Parameters
    ----------
    alpha : float, default=0.1
        The share of misses allowed.
    extra_alphas : tuple of float, default=()
        Further levels to report.
    confidence : float, optional
        The share of calibrations that must reach a coverage of 1 − α, from 0.5 to below 1.
    score : {"aps", "hps", "raps", "saps", "pas"}, default="aps"
        The conformal score.
    randomized : bool, default=True
        Whether "aps", "raps" and "saps" draw their U, rather than take 1.
    raps_penalty, raps_free_ranks : float and int, default=0.01 and 1
        What "raps" adds for each rank, and how many ranks are free of it.
    saps_weight : float, default=0.2
        What "saps" adds for each rank.
    conflict_penalty : float, default=0
        The weight, in a class's score, of the probability of the classes that conflict with it.
    never_empty : bool, default=False
        Whether an empty set gets its lowest-scoring class.
    calibration : {"marginal", "class", "class_group"}, default="marginal"
        One threshold in all, or one for each class or class group.
    protect : tuple of str, default=()
        Classes or class groups whose own coverage is guaranteed, as "mel" or "mel:95%".
    temperature : "auto", "fit" or float, default="auto"
        What logits are divided by. "auto" fits it if there are validation rows.
    per_group : {"one", "all"}, default="one"
        How many rows of each group, such as a patient, a split uses.
    repeats : int, default=100
        The number of splits into calibration and test rows.
    pictures : int, default=4
        The images of each kind that a report shows.
    track_pictures : bool, default=False
        Whether the report's copy in MLflow keeps its images and samples' names.

    Raises
    ------
    ValueError
        For an unknown key, or a value out of range.

    Examples
    --------
    >>> EvalSettings(alpha=0.05, extra_alphas=[0.1], score="hps").alphas
    (0.05, 0.1)
    """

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
    track_pictures: bool = False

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
    def has_one_threshold(self) -> bool:
        """Whether all classes are calibrated together."""
        return self.calibration == "marginal" and not self.protect

    @property
    def unprotected(self) -> Self:
        return self.model_copy(update={"protect": ()})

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
