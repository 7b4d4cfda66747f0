"""Every name, flag, setting and example of the releases' docs still works, as do today's."""

import inspect
import pkgutil
import re
import runpy
import sys

import pytest

from cpjdot.compat.settings import RELEASED_KEYS
from cpjdot.config import load_settings
from cpjdot.files.yaml import dump_yaml, read_yaml
from cpjdot.settings import Settings
from cpjdot.settings.identity import settings_for_resume
from cpjdot.settings.loading import SHIPPED
from tests.release.conftest import RECORDED, RECORDED_0_2, RELEASES

SURFACE, SURFACE_0_2 = RECORDED["surface"], RECORDED_0_2["surface"]


def released(kind):
    """Each distinct (name, value) of that kind, over all releases."""
    found = {}
    for version, recorded in RELEASES.items():
        for name, value in recorded["surface"][kind].items():
            case = pytest.param(name, value, id=f"{version}-{name}")
            found.setdefault(f"{name} {value}", case)
    return list(found.values())


@pytest.mark.parametrize(("name", "released"), released("names"))
def test_names_keep_their_parameters_and_new_ones_are_optional(name, released):
    found = pkgutil.resolve_name(name)
    if not released:
        assert issubclass(found, Exception)
        return
    if hasattr(found, "model_fields"):
        assert set(released) <= found().model_dump().keys()
        return
    parameters = inspect.signature(found).parameters
    assert set(released) <= parameters.keys()
    positional = [key for key, p in parameters.items() if p.kind is p.POSITIONAL_OR_KEYWORD]
    kept = [key for key in released if key in positional]
    assert positional[: len(kept)] == kept
    for new in (parameters[key] for key in parameters.keys() - set(released)):
        assert new.default is not new.empty or new.kind in (new.VAR_KEYWORD, new.VAR_POSITIONAL)


@pytest.mark.filterwarnings("ignore:.*found in sys.modules")
@pytest.mark.parametrize(("program", "flags"), released("flags"))
def test_commands_keep_their_flags(program, flags, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [program, "--help"])
    monkeypatch.setattr("pipelines.command.cli.run_command", lambda main: main())
    with pytest.raises(SystemExit, match="0"):
        runpy.run_module(program, run_name="__main__")
    assert set(flags) <= set(re.findall(r"--[a-z-]+", capsys.readouterr().out))


@pytest.mark.parametrize("method", SURFACE["defaults"])
def test_settings_keep_their_meaning_and_a_new_default_is_in_the_table(method, tmp_path):
    released = SURFACE["defaults"][method]
    assert {k for k in released if not k.startswith("method.")} | {"method.name"} == RELEASED_KEYS
    (tmp_path / "best.yaml").write_text(dump_yaml(released))
    loaded = load_settings(tmp_path / "best.yaml")
    assert loaded.flat().items() >= released.items()
    assert settings_for_resume(Settings().override({"method.name": method}), released) == loaded


@pytest.mark.parametrize("method", SURFACE_0_2["defaults"])
def test_settings_files_of_0_2_keep_their_values(method, tmp_path):
    released = SURFACE_0_2["defaults"][method]
    (tmp_path / "best.yaml").write_text(dump_yaml({"format_version": 2, **released}))
    assert load_settings(tmp_path / "best.yaml").flat().items() >= released.items()


@pytest.mark.parametrize(("file", "released"), released("shipped"))
def test_shipped_configs_still_describe_the_jobs_that_they_began(file, released):
    today = read_yaml(SHIPPED / file)
    if file.startswith("spaces/"):
        assert today["parameters"] == released["parameters"]
    else:
        assert_extends(today, released)


def assert_extends(today, released):
    if isinstance(released, dict):
        for key, value in released.items():
            assert_extends(today[key], value)
    elif isinstance(released, list):
        assert [item for item in today if item in released] == released
    else:
        assert today == released


def examples():
    """Each distinct Python block of the released docs and of today's, with its page."""
    root = SHIPPED.parent
    pages = [case.values for case in released("examples")]
    found = {code: f"released-{page}" for page, blocks in pages for code in blocks}
    for page in (root / "README.md", *sorted(root.glob("docs/**/*.md"))):
        blocks = re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)
        found |= dict.fromkeys(blocks, page.name)
    return [pytest.param(code, id=page) for code, page in found.items()]


@pytest.mark.usefixtures("project")
@pytest.mark.parametrize("code", examples())
def test_python_examples_run(code, capsys):
    exec(code, {"__name__": "__main__"})
    assert bool(capsys.readouterr().out) >= ("print(" in code)
