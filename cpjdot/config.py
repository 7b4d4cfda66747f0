"""Settings from YAML files and from the command line."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import yaml

import configs
from cpjdot.errors import InputError
from cpjdot.settings import Settings

SHIPPED = Path(configs.__file__).parent


def load_settings(
    config: str | Path | None = None, changes: Mapping[str, Any] | None = None
) -> Settings:
    """The defaults, overridden by a shipped task or a YAML file, and then by `changes`."""
    settings = Settings()
    if config is not None:
        settings = settings.override(read_yaml(find_config(config, "tasks")))
    return settings.override(changes or {})


def find_config(name_or_file: str | Path, kind: str) -> Path:
    """The file itself, or the shipped config of that name under `configs/<kind>/`."""
    for path in (Path(name_or_file), SHIPPED / kind / f"{name_or_file}.yaml"):
        if path.is_file():
            return path
    names = ", ".join(sorted(path.stem for path in (SHIPPED / kind).glob("*.yaml")))
    raise InputError(f"{name_or_file} is neither a file nor one of the shipped {kind}: {names}.")


def read_yaml(path: Path) -> dict[str, Any]:
    return yaml.safe_load(path.read_text()) or {}


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """Turn `key=value` texts into settings."""
    pairs = (assignment.partition("=") for assignment in assignments)
    return {key.strip(): yaml.safe_load(value) for key, _, value in pairs}


def dump_settings(settings: Settings) -> str:
    """YAML that `load_settings` reads back to the same settings."""
    return yaml.safe_dump(settings.model_dump(mode="json"), sort_keys=False, allow_unicode=True)
