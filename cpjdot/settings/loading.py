"""Settings from YAML files and from the command line."""

import logging
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cpjdot.compat.settings import VERSION, VERSION_KEY, upgrade_file
from cpjdot.errors import InputError
from cpjdot.files.paths import absolute, locate
from cpjdot.files.yaml import dump_yaml, parse_value, read_yaml
from cpjdot.settings import Settings, flatten
from cpjdot.settings.data import BUILT_IN
from cpjdot.settings.identity import BUILT_IN_WEIGHTS
from cpjdot.settings.protocols import check_protocol

__all__ = ["dump_settings", "find_config", "load_settings", "parse_assignments", "read_yaml"]

logger = logging.getLogger(__name__)

# By location: `import configs` might find a package of the user's.
SHIPPED = Path(__file__).parents[2] / "configs"

INPUTS = ("data.source", "data.target", "data.unlabeled")
PATHS = ("data.root", *INPUTS, "data.label_files", "data.lists", "model.weights")
KEYWORDS = {
    "data.source": BUILT_IN,
    "data.target": BUILT_IN,
    "model.weights": BUILT_IN_WEIGHTS,
}


@dataclass(frozen=True)
class Layer:
    """Settings under dotted keys. Their relative paths start from `folder`."""

    values: dict[str, Any]
    folder: Path
    file: Path | None = None


def load_settings(
    config: str | Path | None = None,
    changes: Mapping[str, Any] | None = None,
    *,
    folder: Path = Path(),
) -> Settings:
    """Load the defaults, override them by a shipped task or a YAML file, and then by `changes`.

    Parameters
    ----------
    config : str or Path, optional
        A YAML file, or the name of a shipped task, such as "auto" or "mnist-digits".
    changes : mapping, optional
        Settings under dotted keys, such as `{"eval.alpha": 0.05}`, or as nested sections.
    folder : Path, default=the current folder
        Where relative paths among the `changes` start. Those in a file start from its own folder.

    Returns
    -------
    Settings
        Immutable and checked, with `.override(changes)` and `.flat()`. Paths come back absolute,
        or relative to an absolute `data.root`.

    Raises
    ------
    InputError
        If the file is missing or malformed, a key is unknown, a value is out of range, or a
        setting does not belong to the method.

    Examples
    --------
    >>> settings = load_settings("auto", {"eval.alpha": 0.05})
    >>> settings.method.name, settings.eval.alpha
    ('auto', 0.05)
    >>> settings.override({"seed": 3}).flat()["seed"]
    3
    """
    layers = [] if config is None else _file_layers(find_config(config, "tasks"))
    layers.append(Layer(flatten(changes or {}), folder))
    settings = _validated(layers)
    settings.data.inputs()
    check_protocol(settings.method.name, settings.data, settings.eval)
    folders = {key: layer.folder for layer in layers for key in layer.values}
    return _anchored(settings, folders)


def find_config(name_or_file: str | Path, kind: str, folder: Path = Path()) -> Path:
    """The file itself, or the shipped config of that name under `configs/<kind>/`."""
    shipped = {path.stem: path for path in (SHIPPED / kind).glob("*.yaml")}
    if os.path.isfile(path := absolute(name_or_file, folder)):  # noqa: PTH113  (never raises)
        return path
    if str(name_or_file) in shipped:
        return shipped[str(name_or_file)]
    names = ", ".join(sorted(shipped))
    raise InputError(f"{name_or_file} is neither a file nor one of the shipped {kind}: {names}.")


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """Turn `key=value` texts into settings."""
    changes = {}
    for assignment in assignments:
        key, _, text = (part.strip() for part in assignment.partition("="))
        if not key or not text:
            raise InputError(
                f"--set {assignment} needs a key and a value. Write it like --set data.shots=5, "
                "with null as the value that clears a setting."
            )
        is_list = key == "data.label_files" and text.startswith("[")
        is_path = key in PATHS and text != "null" and not is_list
        changes[key] = text if is_path else parse_value(text, f"--set {assignment}")
    return changes


def dump_settings(settings: Settings) -> str:
    """YAML that `load_settings` reads back to the same settings, from any folder."""
    return dump_yaml({VERSION_KEY: VERSION, **_anchored(settings, {}).model_dump(mode="json")})


def _file_layers(file: Path, children: tuple[Path, ...] = ()) -> list[Layer]:
    """A file's settings, after those of the config that it `extends`."""
    if file.resolve() in children:
        raise InputError(f"{file} extends itself. Remove one `extends` line.")
    content = read_yaml(file)
    if not content:
        logger.warning("%s holds no settings, so the defaults apply.", file)
    parent = content.pop("extends", None)
    keys = [key for entry in content.items() for key in flatten(dict([entry]))]
    if repeated := [key for key in keys if keys.count(key) > 1]:
        raise InputError(f"{file} gives {repeated[0]} twice. Keep one.")
    # A shipped task names data that lies with the user, not with the package.
    folder = Path() if SHIPPED in file.parents else file.parent
    layer = Layer(upgrade_file(flatten(content), file), folder, file)
    if parent is None:
        return [layer]
    parent_file = find_config(str(parent), "tasks", file.parent)
    return [*_file_layers(parent_file, (*children, file.resolve())), layer]


def _validated(layers: list[Layer]) -> Settings:
    """Check all layers as one, since a later one may complete an earlier one."""
    try:
        return Settings().override(_merged(layers))
    except InputError as error:
        for count, layer in enumerate(layers[:-1], 1):
            try:
                Settings().override(_merged(layers[:count]))
            except InputError as own_error:
                if str(own_error) == str(error):
                    raise InputError(f"{layer.file}: {error}") from None
        raise


def _merged(layers: list[Layer]) -> dict[str, Any]:
    values: dict[str, Any] = {"method.name": Settings().method.name}
    for layer in layers:
        if layer.values.get("method.name", values["method.name"]) != values["method.name"]:
            values = {key: value for key, value in values.items() if not key.startswith("method.")}
        values |= layer.values
    return values


def _anchored(settings: Settings, folders: Mapping[str, Path]) -> Settings:
    """Make paths independent of the current folder. `folders` says where each key was written."""
    values = settings.flat()
    root = None
    changes: dict[str, Any] = {}
    for key in PATHS:
        written, folder = values[key], folders.get(key, Path())
        if isinstance(written, list):
            changes[key] = [_anchor(key, path, folder, root) for path in written]
        elif written is not None:
            changes[key] = _anchor(key, written, folder, root)
            root = Path(changes[key]) if key == "data.root" else root
    if settings.model.from_hub:
        # As in the hub's own libraries, a folder wins over a model of the same name.
        name = settings.model.backbone
        path = locate(name, folders.get("model.backbone", Path()))
        if name.startswith((".", "~")) or os.path.isdir(path):  # noqa: PTH112  (never raises)
            changes["model.backbone"] = str(path)
    return settings.override(changes)


def _anchor(key: str, written: str, folder: Path, root: Path | None) -> str:
    keywords = KEYWORDS.get(key, ())
    if written in keywords:
        return written
    if not written.replace("\xa0", " ").replace("\u202f", " ").isprintable():
        raise InputError(
            f"Setting {key} is {written!r}, with an invisible character. In YAML, put a "
            "Windows path in single quotes or in none."
        )
    path = locate(written, folder)
    is_there = os.path.lexists(path) or (root and os.path.lexists(locate(written, root)))
    if written.lower() in keywords and not is_there:
        return written.lower()
    if key in INPUTS and root and _is_under_root(written, root, path):
        return written
    return str(path)


def _is_under_root(written: str, root: Path, nearby: Path) -> bool:
    """Such a name stays relative, so that changing `data.root` alone follows the data."""
    if Path(written).is_absolute() or written.startswith("~"):
        return False
    return os.path.lexists(locate(written, root)) or not os.path.lexists(nearby)
