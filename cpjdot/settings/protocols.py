"""The two ways to use a target's labels. Other code asks `settings.protocol`, not a method's name.

Both divide the target into the same parts, `labeled`, `unlabeled`, `validation` and `heldout`, and
give them different jobs.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

from cpjdot.errors import InputError
from cpjdot.settings.data import DataSettings
from cpjdot.settings.evaluation import EvalSettings
from cpjdot.settings.section import Section

Task = TypeVar("Task", bound=Any)  # `cpjdot.data.samples.Task`, which settings cannot import


class Role(NamedTuple):
    """What a part is called in the terminal and in a report, and what its labels are used for."""

    column: str
    title: str
    use: str


@dataclass(frozen=True)
class Protocol:
    """Which labels train, choose and calibrate, and what follows from that.

    `calibrates` is the part on which the saved model is calibrated. The `validation` rows rank a
    search's trials, and a search may choose one by them only if they do not calibrate.
    """

    name: str
    roles: Mapping[str, Role]
    calibrates: str
    objectives: tuple[str, ...]  # that a search may have; the first is its default

    @property
    def uses_every_label(self) -> bool:
        """Whether no rows are held out, so that a run is measured by ranks and not by splits."""
        return self.calibrates == "validation"

    @property
    def search_may_choose(self) -> bool:
        return self.calibrates != "validation"

    def for_representation(self, task: Task) -> Task:
        """Remove the rows that calibrate or test, which nothing that learns features may see."""
        hidden = {self.calibrates, "heldout"}
        return replace(task, **{part: task.part(part).take(slice(0)) for part in hidden})


_SOURCE = Role("source", "Source", "training")
_UNLABELED = Role("unlabeled", "Target, unlabelled", "nothing: only its inputs are seen")

FEW_SHOT = Protocol(
    "few-shot",
    {
        "source": _SOURCE,
        "labeled": Role("labeled", "Target, a few labels of each class", "training"),
        "unlabeled": _UNLABELED,
        "validation": Role("validation", "Target, validation", "the temperature, and any search"),
        "heldout": Role("heldout", "Target, held out", "calibration and test only"),
    },
    calibrates="heldout",
    objectives=("set_size", "conflict_rate", "accuracy"),
)
EVERY_LABEL = Protocol(
    "every-label",
    {
        "source": _SOURCE,
        "labeled": Role("train only", "Target, training", "training only"),
        "unlabeled": _UNLABELED,
        "validation": Role("calibrate", "Target, calibration", "calibration"),
        "heldout": Role("test", "Target, test", "test only"),
    },
    calibrates="validation",
    objectives=("log_loss",),
)


def protocol_of(method: str | None) -> Protocol:
    return EVERY_LABEL if method in ("auto", "peer") else FEW_SHOT


def check_protocol(method: str, data: DataSettings, evaluation: EvalSettings) -> None:
    """Refuse settings that belong to the other way of using labels, rather than ignore them."""
    if protocol_of(method) is FEW_SHOT:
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
    few_shot = _changed(data, "shots", "validation_fraction", "heldout_fraction", "lists")
    unused = [f"data.{name}" for name in few_shot]
    unused += [f"eval.{name}" for name in _changed(evaluation, "temperature", "per_group")]
    if unused:
        raise InputError(
            f"{unused[0]} belongs to the few-shot methods. Method {method} uses every label, and "
            "calibrates on one row of each group; data.labels=N simulates a budget."
        )
    special = _changed(evaluation, "calibration", "confidence", "conflict_penalty", "protect")
    if method == "peer" and (special or evaluation.score != "hps"):
        raise InputError(
            f"Method peer has no eval.{(*special, 'score')[0]}. Compare with --methods auto alone."
        )


def check_makes_model(method: str) -> None:
    if method == "peer":
        raise InputError("Method peer makes no model. It runs in a comparison with --config auto.")


def _changed(section: Section, *names: str) -> list[str]:
    """Find which of the named settings are not at their defaults."""
    defaults = type(section)()
    return [name for name in names if getattr(section, name) != getattr(defaults, name)]
