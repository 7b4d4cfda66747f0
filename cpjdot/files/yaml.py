"""YAML that means what it looks like: `1e-3` is a number, and `no`, `007` and `1:30` are text."""

import logging
import re
from pathlib import Path
from typing import Any

import yaml

from cpjdot.errors import InputError
from cpjdot.files.text import read_text

logger = logging.getLogger(__name__)

MAX_BYTES = 256_000
MAX_VALUES = 20_000
MAX_DEPTH = 20

_SCALARS = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(0|[1-9][0-9]{0,30})",
    "float": r"[-+]?(([0-9]+\.[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[0-9]+[eE][-+]?[0-9]+)",
    "merge": r"<<",
}
_REMEDIES = {
    "escape": "Put a Windows path in single quotes or in none",
    r"'\t'": "Indent with spaces, not tabs",
    "another document": "Remove the second ---",
}


class _Loader(yaml.SafeLoader):
    yaml_implicit_resolvers = {  # noqa: RUF012  (PyYAML's own class attribute)
        None: [
            (f"tag:yaml.org,2002:{kind}", re.compile(rf"({pattern})\Z"))
            for kind, pattern in _SCALARS.items()
        ]
    }

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self.depth = 0
        self.values = 0
        self.sizes: dict[yaml.Node | None, int] = {}

    def compose_node(self, parent: Any, index: Any) -> Any:
        """Count values with aliases expanded, since a few lines of them can stand for billions."""
        event, before = self.peek_event(), self.values
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise _problem(f"it nests more than {MAX_DEPTH} levels deep", event.start_mark)
        node = super().compose_node(parent, index)
        self.depth -= 1
        if isinstance(event, yaml.AliasEvent):
            self.values += self.sizes.get(node, MAX_VALUES + 1)  # one inside itself has no end
        else:
            self.values += 1
            self.sizes[node] = self.values - before
        if self.values > MAX_VALUES:
            raise _problem(f"it holds more than {MAX_VALUES:,} values", event.start_mark)
        return node

    def compose_mapping_node(self, anchor: Any) -> Any:
        node = super().compose_mapping_node(anchor)
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise _problem(f"the key {key.value} is given twice", key.start_mark)
                seen.add(key.value)
        return node


class _Dumper(yaml.SafeDumper):
    """Quotes text that either this module or a YAML 1.1 reader would take for a number."""


_Dumper.add_implicit_resolver("tag:yaml.org,2002:float", re.compile(_SCALARS["float"] + "$"), None)


def read_yaml(path: Path) -> dict[str, Any]:
    """The mapping that a file holds."""
    if path.is_file() and path.stat().st_size > MAX_BYTES:
        raise InputError(
            f"{path} is larger than {MAX_BYTES // 1000} kB, the limit for a config. "
            "Check that it is the right file."
        )
    text, notices = read_text(path)
    for notice in notices:
        logger.warning(notice)
    # Text pasted from a web page is indented with no-break spaces, which YAML would put in keys.
    text = re.sub(r"(?m)^[ \xa0]+|(?<=:)\xa0", lambda spaces: " " * len(spaces[0]), text)
    content = _parse(re.sub(r"(?m)(?<![ \t])[ \t]+$", "", text), str(path))
    if content is not None and not isinstance(content, dict):
        raise InputError(
            f"{path} holds no settings. Write them as `key: value`, with a space after the colon."
        )
    return content or {}


def parse_value(text: str, origin: str) -> Any:
    """One value from the command line. Bare text stays whole, even with `#` or `: ` in it."""
    text = text.strip()
    is_scalar = any(re.fullmatch(pattern, text) for pattern in _SCALARS.values())
    return _parse(text, origin) if is_scalar or text[0] in "[{'\"" else text


def dump_yaml(content: dict[str, Any]) -> str:
    return yaml.dump(content, Dumper=_Dumper, sort_keys=False, allow_unicode=True)


def _parse(text: str, origin: str) -> Any:
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        cause = f"{error.problem}".removeprefix("but ")
        remedy = next((fix for sign, fix in _REMEDIES.items() if sign in cause), "Correct the YAML")
        raise InputError(f"{origin}{line}: {cause}. {remedy}.") from None
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{origin}: {str(error).splitlines()[0]}. Correct the YAML.") from None


def _problem(cause: str, mark: yaml.Mark) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=cause, problem_mark=mark)
