"""The `method` sections of the two methods that use every label: `auto`, and its peer."""

from typing import Annotated, Literal

from pydantic import Field

from cpjdot.errors import InputError
from cpjdot.settings.data import DataSettings
from cpjdot.settings.evaluation import EvalSettings
from cpjdot.settings.section import Fraction, Positive, Section, Weight

EVERY_LABEL = ("auto", "peer")
FEW_SHOT_DATA = ("shots", "validation_fraction", "heldout_fraction", "lists")


class AutoSettings(Section):
    """The weights count in labels of the target: the source weighs as much as 300 of them."""

    name: Literal["auto"] = "auto"
    lambda_a: Weight = 1.0
    lambda_cls: Weight = 0.5
    coupling: Fraction = 0.4
    smoothing: Fraction = 0.3
    source_weight: Annotated[float, Field(ge=0, le=1e4)] = 300.0
    graph_weight: Annotated[float, Field(ge=0, le=1e4)] = 150.0
    # Below this, rounding in the stored terms could outweigh it.
    ridge: Annotated[float, Field(ge=0.005)] = 0.05


class PeerSettings(Section):
    """Logistic regression with cross-conformal sets. `c` is scikit-learn's C."""

    name: Literal["peer"] = "peer"
    c: Positive = 30.0
    folds: int = Field(default=5, ge=2)


def check_protocol(method: str, data: DataSettings, evaluation: EvalSettings) -> None:
    """Refuse settings that belong to the other way of using labels, rather than ignore them."""
    if method not in EVERY_LABEL:
        if data.labels is not None:
            raise InputError(
                f"data.labels is a budget for --config auto. Method {method} takes data.shots."
            )
        return
    if evaluation.score not in ("hps", "pas"):
        raise InputError(
            f"Method {method} scores by hps or pas, not {evaluation.score}. Start from --config "
            "auto, or put `extends: auto` in your settings file."
        )
    unused = [f"data.{name}" for name in _moved(data, *FEW_SHOT_DATA)]
    unused += [f"eval.{name}" for name in _moved(evaluation, "temperature", "per_group")]
    if unused:
        raise InputError(
            f"{unused[0]} belongs to the few-shot methods. Method {method} uses every label, and "
            "calibrates on one row of each group; data.labels=N simulates a budget."
        )
    special = _moved(evaluation, "calibration", "confidence", "conflict_penalty")
    if method == "peer" and (special or evaluation.score != "hps"):
        raise InputError(
            f"Method peer has no eval.{(*special, 'score')[0]}. Compare with --methods auto alone."
        )


def check_makes_model(method: str) -> None:
    if method == "peer":
        raise InputError("Method peer makes no model. It runs in a comparison with --config auto.")


def _moved(section: Section, *names: str) -> list[str]:
    fields = type(section).model_fields
    return [name for name in names if getattr(section, name) != fields[name].default]
