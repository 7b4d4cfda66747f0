"""Typed settings for one run. Importing them does not import torch."""

import difflib
from collections.abc import Mapping
from typing import Any, Self

from pydantic import Field, ValidationError

from cpjdot.errors import InputError
from cpjdot.settings.data import DataSettings
from cpjdot.settings.evaluation import EvalSettings
from cpjdot.settings.methods import CpjdotPlusSettings, MethodSettings, with_recipe
from cpjdot.settings.model import ModelSettings
from cpjdot.settings.protocols import Protocol, protocol_of
from cpjdot.settings.section import Section
from cpjdot.settings.train import TrainSettings

SECTIONS = ("data", "model", "train", "method", "eval")


class Settings(Section):
    seed: int = Field(default=0, ge=0)
    data: DataSettings = Field(default_factory=DataSettings)
    model: ModelSettings = Field(default_factory=ModelSettings)
    train: TrainSettings = Field(default_factory=TrainSettings)
    method: MethodSettings = Field(default_factory=CpjdotPlusSettings)
    eval: EvalSettings = Field(default_factory=EvalSettings)

    @property
    def protocol(self) -> Protocol:
        """How the method uses the target's labels."""
        return protocol_of(self.method.name)

    def flat(self) -> dict[str, Any]:
        """Every setting under its dotted key, as plain JSON values."""
        return flatten(self.model_dump(mode="json"))

    def override(self, changes: Mapping[str, Any]) -> Self:
        """Return a copy with `changes`, given under dotted keys or as nested sections.

        A method's settings belong to it: naming another method starts from that one's defaults.
        """
        changes = flatten(changes)
        values = self.model_dump(mode="json")
        if changes.get("method.name", self.method.name) != self.method.name:
            values["method"] = {}
        if changes.get("method.name", self.method.name) == "cpjdot-plus":
            values["method"] = with_recipe(values["method"], changes.get("method.recipe"))
        for key, value in changes.items():
            section, _, name = key.partition(".")
            if key in SECTIONS:
                example = "method.name" if key == "method" else f"{key}.{next(iter(values[key]))}"
                raise InputError(
                    f"Setting {key} cannot be {value!r}: it is a section. Name one of its "
                    f"settings, such as {example}."
                )
            if section in SECTIONS and name:
                values[section][name] = value
            else:
                values[key] = value
        try:
            return self.model_validate(values)
        except ValidationError as error:
            problems = dict.fromkeys(self._explain(problem, values) for problem in error.errors())
            raise InputError(" ".join(problems)) from None

    def _explain(self, problem: Mapping[str, Any], values: dict[str, Any]) -> str:
        location = [str(part) for part in problem["loc"]]
        if problem["type"] == "union_tag_invalid":
            context = problem["ctx"]
            return f"Unknown method.name '{context['tag']}'. Use one of {context['expected_tags']}."
        if location[0] == "method" and len(location) > 1:
            del location[1]  # pydantic puts the method's name in the path
        key = ".".join(location[:2])
        if problem["type"] != "extra_forbidden":
            cause = problem["msg"].removeprefix("Value error, ").rstrip(".")
            if isinstance(problem["input"], dict) and key in SECTIONS:
                return f"Bad {key} settings: {cause}."
            return f"Setting {key} cannot be {problem['input']!r}: {cause[0].lower()}{cause[1:]}."
        if location[0] == "method":
            name = values["method"]["name"]
            known = [k for k in Settings().override({"method.name": name}).flat() if "method." in k]
            return f"Method {name} has no setting {key}. {_suggestion(key, known)}"
        return f"Unknown setting {key}. {_suggestion(key, list(self.flat()))}"


def flatten(values: Mapping[str, Any]) -> dict[str, Any]:
    """Turn sections into dotted keys. A mapping within a section is a value, and stays whole."""
    flat: dict[str, Any] = {}
    for key, value in values.items():
        if key in SECTIONS and (value is None or isinstance(value, Mapping)):
            flat.update({f"{key}.{name}": inner for name, inner in (value or {}).items()})
        else:
            flat[str(key)] = value
    if isinstance(name := flat.get("method.name"), str):  # it chooses the section's type
        flat["method.name"] = name.lower()
    return flat


def _suggestion(key: str, known: list[str]) -> str:
    close = [k for k in known if k.endswith(f".{key}")]
    close = close or difflib.get_close_matches(key, known, n=1, cutoff=0.8)
    if close:
        return f"Did you mean {close[0]}?"
    siblings = [k for k in known if k.split(".")[0] == key.split(".")[0]]
    return f"Choose from {', '.join(siblings or ['seed', *(f'{s}.*' for s in SECTIONS)])}."
