import pytest

from cpjdot.errors import InputError
from cpjdot.files.yaml import dump_yaml
from cpjdot.settings import Settings, versions
from cpjdot.settings.loading import dump_settings, load_settings
from cpjdot.settings.versions import Later, adopt, completed


@pytest.fixture
def stored(monkeypatch):
    """A job from before `method.neighbors` existed, and when `train.steps` was 50 by default."""
    table = [Later("method.neighbors", 3, ("cpjdot-plus",)), Later("train.steps", 50)]
    monkeypatch.setattr(versions, "LATER", table)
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
    assert adopt(Settings(), stored).flat() == completed(stored) != Settings().flat()
    assert adopt(Settings(), Settings().flat()) == Settings()
    assert "method.neighbors" not in completed({"method.name": "st"})


def test_what_the_user_asks_for_is_left_to_be_refused(stored):
    asked = Settings().override({"train.steps": 70})
    adopted = adopt(asked, stored, given=["method.neighbors"])
    assert adopted == asked


def test_each_line_of_the_table_names_a_setting_and_a_json_value():
    for key, value, methods in [*versions.LATER, Later("train.steps", 600)]:
        for method in methods or ["st"]:
            assert Settings().override({"method.name": method, key: value}).flat()[key] == value
