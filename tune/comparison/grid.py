"""Grid files: the tasks and the methods of a comparison, as written."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, ValidationError

from cpjdot.errors import InputError
from cpjdot.settings.loading import SHIPPED, find_config, read_yaml
from cpjdot.settings.section import Count, Section

Label = Annotated[str, Field(pattern=r"^[^,\n]+$")]


class GridFile(Section):
    """A task is a shipped name, a file, or settings that may `extend` one."""

    tasks: Annotated[dict[str, str | dict[str, Any]], Field(min_length=1)]
    settings: dict[str, Any] = Field(default_factory=dict)
    methods: list[str] | None = None
    variants: dict[Label, dict[str, Any]] = Field(default_factory=dict)
    spaces: dict[str, str] = Field(default_factory=dict)
    reference: str | None = None
    seeds: Count = 5
    paper_evaluation: bool = False


@dataclass(frozen=True)
class Grid:
    """Relative paths in `content` start from `folder`. A lone task has no `file`."""

    name: str
    content: GridFile
    folder: Path = field(default_factory=Path)
    file: Path | None = None

    def with_tasks(self, labels: Sequence[str] | None) -> Self:
        """Keep only these tasks, if any are given."""
        tasks = self.content.tasks
        if unknown := [label for label in labels or () if label not in tasks]:
            raise InputError(f"There is no task {unknown[0]!r}. Choose from {', '.join(tasks)}.")
        kept = {label: tasks[label] for label in labels or tasks}
        return replace(self, content=self.content.model_copy(update={"tasks": kept}))


def read_grid(config: str | None, lone_task: str) -> Grid:
    """The grid that `--config` names, or else a grid of one task, labelled `lone_task`."""
    path = None if config is None else _find(config)
    content = {} if path is None else read_yaml(path)
    if isinstance(shipped := content.get("tasks"), str):
        content["tasks"] = read_yaml(find_config(shipped, "grids")).get("tasks")
    if path is None or "tasks" not in content:
        return Grid(lone_task, GridFile(tasks={lone_task: {"extends": path}}))
    try:
        checked = GridFile.model_validate(content)
    except ValidationError as error:
        raise InputError(f"Grid {config}: {_explain(error.errors()[0])}") from None
    # A shipped grid names data that lies with the user, not with the package.
    return Grid(path.stem, checked, Path() if SHIPPED in path.parents else path.parent, path)


def _find(config: str) -> Path:
    try:
        return find_config(config, "grids")
    except InputError:
        try:
            return find_config(config, "tasks")
        except InputError as error:
            grids = ", ".join(sorted(path.stem for path in (SHIPPED / "grids").glob("*.yaml")))
            raise InputError(f"{error} The shipped grids are {grids}.") from None


def _explain(problem: Mapping[str, Any]) -> str:
    place = ".".join(map(str, problem["loc"][:2]))
    if problem["type"] == "extra_forbidden":
        return f"unknown key {place}. Use {', '.join(GridFile.model_fields)}."
    if problem["type"] == "string_pattern_mismatch":
        return f"--methods could not name the variant {problem['input']!r}. Leave out commas."
    if problem["loc"][0] == "tasks":
        return f"{place} is {problem['input']!r}. Give each task as `label: config or settings`."
    return f"{place} cannot be {problem['input']!r}. {problem['msg']}."
