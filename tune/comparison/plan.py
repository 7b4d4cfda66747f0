"""What a comparison will run: checked settings for each method on each task. Reads no data."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, get_args

from cpjdot.compat.settings import grid_values_to_restore
from cpjdot.errors import InputError
from cpjdot.files.paths import locate
from cpjdot.settings import Settings, flatten
from cpjdot.settings.identity import settings_for_resume
from cpjdot.settings.loading import INPUTS, KEYWORDS, PATHS, SHIPPED, find_config, load_settings
from cpjdot.settings.methods import MethodSettings
from cpjdot.settings.protocols import Protocol, check_protocol, protocol_of
from tune.comparison.grid import Grid
from tune.space import EMBEDDING_SETTINGS, Space, load_space

# In the order of the tables: CP-JDOT after its baselines.
METHOD_NAMES = sorted(
    (section.model_fields["name"].default for section in get_args(get_args(MethodSettings)[0])),
    key=lambda name: name.startswith("cpjdot"),
)
# Searches draw their split and their initial weights from a seed that no table reports.
SEARCH_SEED = 2**31 - 1
# Reported like a score: the evaluation that the set sizes in CP-JDOT's paper point to.
PAPER = "paper"
PAPER_SETTINGS = {"eval.score": "aps", "eval.randomized": False, "eval.temperature": 1.0}
COMMON_TO_ALL = {
    *("seed", "model.frozen", *EMBEDDING_SETTINGS),
    *("eval.alpha", "eval.extra_alphas", "eval.score", "eval.temperature", "eval.repeats"),
    *("eval.randomized", "eval.never_empty", "eval.calibration", "eval.per_group"),
    *("eval.confidence", "eval.protect"),
}


@dataclass(frozen=True)
class Entry:
    """One method, or named variant, on one task. It has a `space` if it is to be searched."""

    task: str
    method: str
    settings: Settings
    space: Space | None

    @property
    def tunes_views(self) -> bool:
        return self.space is not None and self.space.tunes_views


@dataclass(frozen=True)
class Plan:
    """`tasks` holds the settings that a task's entries have in common."""

    name: str
    tasks: dict[str, Settings]
    methods: tuple[str, ...]
    entries: tuple[Entry, ...]
    reference: str
    seeds: range
    trials: int
    scores: tuple[str, ...]


def make_plan(
    grid: Grid,
    changes: Mapping[str, Any],
    *,
    methods: Sequence[str] | None = None,
    reference: str | None = None,
    seeds: int | None = None,
    trials: int = 0,
    paper_evaluation: bool = False,
    manifest: Mapping[str, Any] | None = None,
) -> Plan:
    """`changes` come from the command line, and the keywords override the grid's own choices.

    The `manifest` of a folder to go on in keeps its jobs on the settings that they began with.
    """
    content, given = grid.content, {*changes}
    is_shipped = grid.file is not None and SHIPPED in grid.file.parents

    def as_begun(settings: Settings, subject: str) -> Settings:
        stored = (manifest or {}).get(f"settings of {subject}")
        if not stored:
            return settings
        if is_shipped and stored.get("method.name") == settings.method.name:
            settings = settings.override(grid_values_to_restore(stored, given))
        return settings_for_resume(settings, stored, given)

    if grid.file is not None:
        changes = _independent_of_folder(changes, grid)
    common = flatten(content.settings)
    if "method.name" in common or "method.name" in changes:
        raise InputError("A comparison sets method.name itself. Choose methods with --methods.")
    for_methods = {k: v for k, v in {**common, **changes}.items() if k.startswith("method.")}
    common, changes = (
        {k: v for k, v in layer.items() if k not in for_methods} for layer in (common, changes)
    )
    tasks = {label: as_begun(_task(grid, label, common, changes), label) for label in content.tasks}
    _check_alike(tasks)

    protocol = next(iter(tasks.values())).protocol
    variants = _variants(grid, methods, protocol)
    spaces = _space_files(grid, variants, protocol) if trials else {}
    entries = [
        _entry(task, settings, label, variant, for_methods, spaces.get(label), as_begun)
        for task, settings in tasks.items()
        for label, variant in variants.items()
    ]
    for key, value in for_methods.items():
        if not any(key in entry.settings.flat() for entry in entries):
            entries[-1].settings.override({key: value})  # raises, with a suggestion

    if reference is not None and reference not in variants:
        raise InputError(f"--reference {reference} is not compared. Use one of {_list(variants)}.")
    candidates = (reference, content.reference, "st", "peer", *variants)
    first = next(iter(tasks.values())).seed
    reported = range(first, first + (seeds or content.seeds))
    if SEARCH_SEED in reported:
        raise InputError(f"Seed {SEARCH_SEED} is kept for searches. Choose another seed.")
    reference = next(label for label in candidates if label is not None and label in variants)
    with_paper = paper_evaluation or content.paper_evaluation
    scores = _reported_scores(entries[0].settings, with_paper=with_paper)
    return Plan(
        grid.name, tasks, tuple(variants), tuple(entries), reference, reported, trials, scores
    )


def _reported_scores(settings: Settings, *, with_paper: bool) -> tuple[str, ...]:
    """The task's own score, and beside it HPS, whose sets depend less on a model's confidence."""
    score = settings.eval.score
    if not settings.protocol.uses_every_label:
        return score, "aps" if score == "hps" else "hps", *([PAPER] if with_paper else [])
    if with_paper:
        raise InputError(
            "The paper's evaluation splits held-out rows, and --config auto holds none out. "
            "Leave out --paper-evaluation, or the grid's paper_evaluation."
        )
    return (score,)


def _independent_of_folder(changes: Mapping[str, Any], grid: Grid) -> dict[str, Any]:
    """Paths on the command line start from the current folder, not from the grid's."""
    if given := [key for key in INPUTS if key in changes]:
        raise InputError(
            f"Grid {grid.name} names the data of each task, so {given[0]} cannot be given. "
            "Use --set data.root=FOLDER, or a --config that is a single task."
        )
    return {
        key: str(locate(value, Path()))
        if key in PATHS and value is not None and value not in KEYWORDS.get(key, ())
        else value
        for key, value in changes.items()
    }


def _task(grid: Grid, label: str, common: dict[str, Any], changes: dict[str, Any]) -> Settings:
    written = grid.content.tasks[label]
    own = {"extends": written} if isinstance(written, str) else flatten(written)
    config = own.pop("extends", None)
    try:
        if config is not None:
            config = find_config(str(config), "tasks", grid.folder)
        settings = load_settings(config, common | own | changes, folder=grid.folder)
    except InputError as error:
        raise InputError(f"Task {label}: {error}" if grid.file else str(error)) from None
    if settings.data.heldout_seed is not None or settings.protocol.uses_every_label:
        return settings
    # Were it to follow the seed, one seed's held-out rows would be another's validation rows.
    return settings.override({"data.heldout_seed": settings.data.split_seed or 0})


def _check_alike(tasks: Mapping[str, Settings]) -> None:
    (first, expected), *others = ((label, settings.flat()) for label, settings in tasks.items())
    for label, values in others:
        for key in ("seed", "eval.alpha", "eval.extra_alphas", "eval.score", "eval.confidence"):
            if values[key] != expected[key]:
                raise InputError(
                    f"{key} is {expected[key]} for task {first} and {values[key]} for {label}, "
                    "so they cannot share a table. Give it once, under settings or with --set."
                )


def _variants(
    grid: Grid, chosen: Sequence[str] | None, protocol: Protocol
) -> dict[str, dict[str, Any]]:
    """The changes that make each compared method. A variant may take a method's own name."""
    content = grid.content
    known: dict[str, dict[str, Any]] = {name: {"method.name": name} for name in METHOD_NAMES}
    for label, written in content.variants.items():
        variant = known[label] = known.get(label, {}) | flatten(written)
        if "method.name" not in variant:
            raise InputError(f"Variant {label} names no method. Add method.name to it.")
        if unfair := [key for key in variant if key in COMMON_TO_ALL or key.startswith("data.")]:
            raise InputError(
                f"Variant {label} sets {unfair[0]}, which all methods must share. "
                "Put it under settings, or in a task."
            )
    usual = [name for name in METHOD_NAMES if protocol_of(name) is protocol]
    listed = content.methods or (() if content.variants else usual)
    labels = chosen or [*listed, *content.variants]
    for label in (*labels, *content.spaces, *filter(None, [content.reference])):
        if label not in known:
            raise InputError(f"Unknown method {label!r}. Choose from {_list(known)}.")
    if other := [label for label in labels if known[label]["method.name"] not in usual]:
        raise InputError(
            f"{other[0]} uses the target's labels in another way than these tasks do, so they "
            "cannot share a table. --config auto compares auto and peer, and no other method."
        )
    return {label: known[label] for label in labels}


def _space_files(
    grid: Grid, variants: Mapping[str, Mapping[str, Any]], protocol: Protocol
) -> dict[str, Path]:
    """Find the space of each variant that `--trials` searches.

    Of those that use every label, only `auto` can be, since its trials read no label of the target.
    If the grid names spaces, the others are left as they are, to show what the search gains.
    """
    given, names = grid.content.spaces, {}
    for label, variant in variants.items():
        method = variant["method.name"]
        own = given.get(label) or given.get(method)
        if protocol.search_may_choose:
            names[label] = own or method
        elif own or (not given and method == "auto" and variant.get("method.recipe") != "single"):
            names[label] = own or "crm"
    return {label: find_config(name, "spaces", grid.folder) for label, name in names.items()}


def _entry(
    task: str,
    settings: Settings,
    label: str,
    variant: dict[str, Any],
    for_methods: dict[str, Any],
    space_file: Path | None,
    as_begun: Callable[[Settings, str], Settings],
) -> Entry:
    try:
        settings = settings.override({"method.name": variant["method.name"]})
        own_keys = settings.flat()
        settings = settings.override(
            {key: value for key, value in for_methods.items() if key in own_keys} | variant
        )
        settings = as_begun(settings, f"{label} on {task}")
        check_protocol(settings.method.name, settings.data, settings.eval)
        space = None if space_file is None else load_space(space_file, settings)
        if space is not None and not (space.tunes_views or settings.protocol.search_may_choose):
            raise InputError(
                f"the space {space.name} would choose settings on labels that other seeds test on. "
                "Use crm."
            )
    except InputError as error:
        raise InputError(f"{label}: {error}") from None
    if space is not None:
        # What a variant sets is what it is there to show, so the search leaves it alone.
        free = {key: domain for key, domain in space.parameters.items() if key not in variant}
        space = replace(space, parameters=free, objectives=("set_size",)) if free else None
    return Entry(task, label, settings, space)


def _list(labels: Iterable[str]) -> str:
    return ", ".join(labels)
