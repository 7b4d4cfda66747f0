import pytest

from cpjdot.compat import settings as table
from cpjdot.compat.settings import Later, upgrade_section, upgrade_stored
from cpjdot.errors import InputError
from cpjdot.files.yaml import dump_yaml
from cpjdot.settings import Settings
from cpjdot.settings.identity import settings_for_resume
from cpjdot.settings.loading import dump_settings, load_settings


@pytest.fixture
def stored(monkeypatch):
    """A job from before `method.neighbors` existed, and when `train.steps` was 50 by default."""
    lines = [Later("method.neighbors", 3, ("cpjdot-plus",)), Later("train.steps", 50)]
    monkeypatch.setattr(table, "SINCE_0_1_0", lines)
    monkeypatch.setattr(table, "SINCE_0_2_0", [])
    values = Settings().flat() | {"train.steps": 50}
    del values["method.neighbors"]
    return values


def load(tmp_path, text):
    (tmp_path / "settings.yaml").write_text(text)
    return load_settings(tmp_path / "settings.yaml")


def test_only_a_complete_file_without_a_version_is_the_releases(stored, tmp_path):
    default = Settings().method.neighbors
    assert load(tmp_path, dump_yaml(stored)).method.neighbors == 3
    assert load(tmp_path, "format_version: 1").method.neighbors == 3
    assert load(tmp_path, dump_yaml({"format_version": 2, **stored})).method.neighbors == default
    del stored["eval.repeats"]
    assert load(tmp_path, dump_yaml(stored)).method.neighbors == default


def test_written_files_have_a_version_and_newer_ones_are_refused(tmp_path):
    assert dump_settings(Settings()).startswith("format_version: 2\n")
    with pytest.raises(InputError, match="Upgrade cpjdot"):
        load(tmp_path, "format_version: 3")


def test_a_stored_job_goes_on_as_released(stored):
    assert (
        settings_for_resume(Settings(), stored).flat()
        == upgrade_stored(stored)
        != Settings().flat()
    )
    assert settings_for_resume(Settings(), Settings().flat()) == Settings()
    assert "method.neighbors" not in upgrade_stored({"method.name": "st"})


def test_what_the_user_asks_for_is_left_to_be_refused(stored):
    asked = Settings().override({"train.steps": 70})
    resumed = settings_for_resume(asked, stored, given=["method.neighbors"])
    assert resumed == asked


def test_each_line_of_the_table_names_a_setting_and_a_json_value():
    for key, value, methods in [*table.SINCE_0_1_0, *table.SINCE_0_2_0]:
        for method in methods or ["st"]:
            assert Settings().override({"method.name": method, key: value}).flat()[key] == value


def test_one_line_keeps_both_releases_as_they_began(monkeypatch, tmp_path):
    lines = [Later("eval.repeats", 7), Later("eval.pictures", 2), Later("data.exclude", ["x"])]
    lines.append(Later("model.precision", "float32", ("auto",)))
    monkeypatch.setattr(table, "SINCE_0_2_0", lines)
    auto = load_settings("auto")
    second = auto.flat() | {"eval.repeats": 7, "eval.pictures": 2}
    del second["data.exclude"], second["model.precision"]
    expected = second | {"data.exclude": ["x"], "model.precision": "float32"}
    assert settings_for_resume(auto, second).flat() == upgrade_stored(second) == expected
    assert load(tmp_path, dump_yaml({"format_version": 2, **second})).flat() == expected
    assert load(tmp_path, "format_version: 2").data.exclude == []
    assert load(tmp_path, dump_settings(Settings())) == Settings()
    # A comparison stores what its methods share, and a model's card stores single sections.
    shared = {key: value for key, value in second.items() if not key.startswith("method.")}
    assert settings_for_resume(auto, shared).flat() == expected
    assert upgrade_section("model", {"frozen": True}, "auto")["precision"] == "float32"
    # Where both releases have a line for a setting, a job that lacks it is of the first.
    del second["eval.pictures"]
    assert settings_for_resume(auto, second).eval.pictures == 0
