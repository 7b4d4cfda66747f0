"""Search spaces: YAML files that give ranges or choices for settings.

objectives: [set_size]
parameters:
  method.lambda_a: {low: 0.001, high: 1, log: true}
  model.standardize: {choices: [feature, global]}
recipes:  # optional: what is searched instead under a method.recipe
  pool:
    method.lambda_a: {low: 0.3, high: 3}
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from cpjdot.errors import InputError
from cpjdot.settings import Settings, flatten
from cpjdot.settings.loading import find_config, read_yaml
from cpjdot.settings.model import FEATURE_FIELDS
from cpjdot.settings.protocols import protocol_of

if TYPE_CHECKING:
    from optuna.distributions import BaseDistribution

Direction = Literal["minimize", "maximize"]
DIRECTIONS: dict[str, Direction] = {
    "set_size": "minimize",
    "conflict_rate": "minimize",
    "accuracy": "maximize",
    "log_loss": "minimize",
}
BACKBONE = "model.backbone"
TRANSPORT = "method.transport"
# Beside `train.*`, these act on a trial that tunes a view.
_ONLY_FOR_VIEWS = (TRANSPORT, "method.lambda_c", "method.alpha", "model.tuned_blocks")
VIEW_SETTINGS = ("method.lambda_a", "method.lambda_cls", *_ONLY_FOR_VIEWS)
EMBEDDING_SETTINGS = {
    f"model.{k}" for k in ("weights", "revision", "precision", "layers", *FEATURE_FIELDS)
}
FINE_TUNING_SETTINGS = {
    "model.batch_norm",
    "model.tuned_blocks",
    "train.backbone_rate_factor",
    "train.mixed_precision",
    "model.affine_bottleneck",
}
FORMS = "{low: 0.1, high: 1}, optionally with log: true, or {choices: [a, b]}"

Point = dict[str, Any]


@dataclass(frozen=True)
class Range:
    """Numbers from `low` to `high`, both included. They are whole if the bounds are `int`."""

    low: float
    high: float
    log: bool = False

    def __contains__(self, value: Any) -> bool:
        return _is_number(value) and self.low <= value <= self.high

    def distribution(self) -> "BaseDistribution":
        from optuna.distributions import FloatDistribution, IntDistribution

        if isinstance(self.low, int) and isinstance(self.high, int):
            return IntDistribution(self.low, self.high, log=self.log)
        return FloatDistribution(self.low, self.high, log=self.log)


@dataclass(frozen=True)
class Choices:
    values: tuple[str | float | bool | None, ...]

    def __contains__(self, value: Any) -> bool:
        return value in self.values

    def distribution(self) -> "BaseDistribution":
        from optuna.distributions import CategoricalDistribution

        return CategoricalDistribution(self.values)


@dataclass(frozen=True)
class Space:
    """What a search varies, under dotted keys, and the validation metrics that it optimises."""

    name: str
    parameters: dict[str, Range | Choices]
    objectives: tuple[str, ...] = ("set_size",)
    tunes_views: bool = False  # of an `auto` model

    @property
    def directions(self) -> list[Direction]:
        return [DIRECTIONS[objective] for objective in self.objectives]

    def starting_point(self, settings: Settings) -> Point:
        """The searched settings as they stand, even where they lie outside the space."""
        values = settings.flat()
        return {key: values[key] for key in self.parameters}

    def frozen_backbones(self, settings: Settings) -> tuple[str, ...]:
        """Those that the trials choose among, starting with the settings' own."""
        listed = self.parameters.get(BACKBONE) if settings.model.frozen else None
        others = listed.values if isinstance(listed, Choices) else ()
        return tuple(dict.fromkeys([settings.model.backbone, *map(str, others)]))

    def opening_points(self, settings: Settings) -> list[Point]:
        """The first trials: the starting point, and the same with each other frozen backbone.

        Where views are tuned, the second is the first with its transport switched.
        """
        start = self.starting_point(settings)
        if TRANSPORT in start:
            return [start, start | {TRANSPORT: not start[TRANSPORT]}]
        return [start, *(start | {BACKBONE: name} for name in self.frozen_backbones(settings)[1:])]

    def distributions(self, point: Point | None = None) -> dict[str, "BaseDistribution"]:
        """Optuna's distributions; given an enqueued `point`, only those that hold its values.

        Optuna refuses a value outside the choices, and zero on a log scale. A trial that leaves
        such a parameter out keeps the setting's own value, and the space stays as it was written.
        """
        return {
            key: domain.distribution()
            for key, domain in self.parameters.items()
            if point is None or (key in point and point[key] in domain)
        }

    def describe(self) -> dict[str, Any]:
        """The space in the form of its file, as plain JSON values."""
        parameters = {
            key: {"choices": list(domain.values)} if isinstance(domain, Choices) else vars(domain)
            for key, domain in self.parameters.items()
        }
        return {"objectives": list(self.objectives), "parameters": parameters}


def load_space(name_or_file: str | Path, settings: Settings) -> Space:
    """Read a shipped space or a file, and check every bound and choice against `settings`."""
    path = find_config(name_or_file, "spaces")
    content = read_yaml(path)
    try:
        if unknown := [
            key for key in content if key not in ("objectives", "parameters", "recipes")
        ]:
            raise InputError(
                f"it has the key {unknown[0]}. The keys of a space are objectives and parameters; "
                "put settings under parameters."
            )
        if not isinstance(recipes := content.get("recipes", {}), Mapping):
            raise InputError("under recipes, give each method.recipe its own parameters.")
        entries = recipes.get(settings.flat().get("method.recipe"), content.get("parameters"))
        if not isinstance(entries, Mapping) or not flatten(entries):
            raise InputError(f"it has no parameters. Under parameters, give each setting {FORMS}.")
        parameters = {key: _domain(key, form, settings) for key, form in flatten(entries).items()}
        _check_methods(parameters, settings)
        protocol = settings.protocol
        objectives = _objectives(content.get("objectives", protocol.objectives[0]))
        if not protocol.search_may_choose:
            if objectives == ("log_loss",):
                return _head_space(path.stem, parameters)
            return _view_space(path.stem, parameters, objectives, settings)
        if not set(objectives) <= set(protocol.objectives):
            raise InputError("log_loss is the objective of --config auto alone. Use set_size.")
        return Space(path.stem, parameters, objectives)
    except InputError as error:
        raise InputError(f"Search space {name_or_file}: {error}") from None


def with_listed_backbone(settings: Settings, space: Space) -> Settings:
    """The default backbone is not worth embedding for a space that lists only others."""
    listed, own = space.parameters.get(BACKBONE), settings.model.backbone
    is_default = settings.model.frozen and own == Settings().model.backbone
    if is_default and isinstance(listed, Choices) and own not in listed:
        return settings.override({BACKBONE: listed.values[0]})
    return settings


def default_space(settings: Settings) -> str:
    """Return `crm`, but for the recipe that released searches of `auto` go on with."""
    return "auto" if settings.flat().get("method.recipe") == "single" else "crm"


def fitted_to(settings: Settings, space: Space) -> Settings:
    """Leave out of the settings what the space has no use for."""
    if space.objectives == ("log_loss",):  # its trials are heads, of which the model chooses one
        settings = settings.override({"method.recipe": "single", "model.layers": 0})
    return with_listed_backbone(settings, space)


def _view_space(
    name: str,
    parameters: dict[str, Range | Choices],
    objectives: tuple[str, ...],
    settings: Settings,
) -> Space:
    if objectives != ("set_size",) or settings.flat().get("method.recipe") != "views":
        raise InputError(
            "--config auto tunes views with objectives: [set_size] and method.recipe=views, or its "
            "heads' weights with objectives: [log_loss], as in --space auto."
        )
    for key in parameters:
        if key not in VIEW_SETTINGS and not key.startswith("train."):
            raise InputError(
                f"a view is tuned by {', '.join(VIEW_SETTINGS)} and train.*, and not by {key}. "
                "Give that with --set."
            )
    return Space(name, parameters, objectives, tunes_views=True)


def _head_space(name: str, parameters: dict[str, Range | Choices]) -> Space:
    """The model itself chooses among the trials' heads, so only what makes a head can vary."""
    for key in parameters:
        if key in _ONLY_FOR_VIEWS or key.startswith("train."):
            raise InputError(
                f"{key} acts only on a trial that tunes a view. For that, add objectives: "
                "[set_size]."
            )
        is_weight = key.startswith("method.") and key not in ("method.name", "method.recipe")
        if not (is_weight or key == BACKBONE):
            raise InputError(
                f"--config auto searches its method's weights and {BACKBONE}, and not {key}. "
                "Give that with --set."
            )
    return Space(name, parameters, ("log_loss",))


def _objectives(given: Any) -> tuple[str, ...]:
    names = tuple(map(str, given if isinstance(given, list) else [given]))
    if not names or len(set(names)) < len(names) or not set(names) <= DIRECTIONS.keys():
        raise InputError(
            f"objectives cannot be {given!r}. List one or more of {', '.join(DIRECTIONS)}, "
            "each once."
        )
    return names


def _domain(key: str, form: Any, settings: Settings) -> Range | Choices:
    _check_searchable(key, settings)
    if isinstance(form, Mapping) and form.keys() == {"choices"}:
        return _choices(key, form["choices"], settings)
    if isinstance(form, Mapping) and form.keys() - {"log"} == {"low", "high"}:
        return _range(key, form, settings)
    raise InputError(f"{key} is given as {form!r}. Write {FORMS}.")


def _check_searchable(key: str, settings: Settings) -> None:
    if key in ("eval.alpha", "eval.confidence"):
        reason = "trials would shrink their sets by giving up coverage (method.alpha can vary)"
    elif key == "seed" or key.startswith("data."):
        reason = "trials are comparable only on the same samples and the same split"
    elif key == "model.frozen" or (
        settings.model.frozen and key in EMBEDDING_SETTINGS - {BACKBONE}
    ):
        reason = "each frozen backbone embeds the images once, before the trials"
    elif (
        settings.model.frozen
        and key in FINE_TUNING_SETTINGS
        and settings.protocol.search_may_choose
    ):
        reason = "it has no effect on a frozen backbone"
    else:
        return
    raise InputError(f"{key} cannot be searched, because {reason}. Give it with --set instead.")


def _choices(key: str, given: Any, settings: Settings) -> Choices:
    if not isinstance(given, list) or not given:
        raise InputError(f"the choices of {key} are {given!r}. Give a list, such as [a, b].")
    values = [_as_setting(key, value, settings) for value in given]
    if any(isinstance(value, list | dict) for value in values):
        raise InputError(
            f"the choices of {key} are lists or mappings, which Optuna cannot store. "
            "Run one search for each with --set instead."
        )
    return Choices(tuple(dict.fromkeys(values)))


def _range(key: str, form: Mapping[str, Any], settings: Settings) -> Range:
    # The setting's own type, not the spelling of the bounds, decides between int and float.
    low, high = (_as_setting(key, form[bound], settings) for bound in ("low", "high"))
    log = form.get("log", False)
    if not (_is_number(low) and _is_number(high)):
        raise InputError(f"{key} has the bounds {low!r} and {high!r}. Give numbers, or choices.")
    if low >= high:
        raise InputError(f"{key} has low {low} and high {high}. Make low the smaller.")
    if not isinstance(log, bool):
        raise InputError(f"{key} has log: {log!r}. Write true or false.")
    if log and low <= 0:
        raise InputError(f"{key} is on a log scale from {low}. Give a low above 0, or remove log.")
    return Range(low, high, log)


def _check_methods(parameters: Mapping[str, Range | Choices], settings: Settings) -> None:
    """When the method itself is searched, each candidate must have every searched setting."""
    methods = parameters.get("method.name")
    if isinstance(methods, Choices):
        start = {key: settings.flat()[key] for key in parameters}
        for name in methods.values:
            if protocol_of(str(name)) is not settings.protocol:
                raise InputError(
                    f"method {name} splits the labels differently, so it cannot share this search. "
                    "Search it on its own."
                )
            settings.override({**start, "method.name": name})


def _as_setting(key: str, value: Any, settings: Settings) -> Any:
    """The value as the setting holds it, after its own checks and conversions."""
    values = settings.override({key: value}).flat()
    if key not in values:
        raise InputError(f"{key} is a section. Name one of its settings, such as train.steps.")
    return values[key]


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)
