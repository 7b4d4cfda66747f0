"""Release 0.1.0's sweeps and comparison go on under the commands that began them."""

import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from pipelines.compare.__main__ import main as compare
from tests.release.conftest import RECORDED, assert_predicts_as_recorded, flags
from tune.search import main as search

pytestmark = pytest.mark.usefixtures("stored")

# A few rows at a threshold's edge may fall the other way on another CPU.
SIZE = 0.03


def assert_trials(folder, recorded):
    table = pd.read_parquet(f"{folder}/trials.parquet")
    for trial, expected in zip(table.to_dict("records"), recorded, strict=False):
        assert trial["set_size"] == pytest.approx(expected["set_size"], rel=SIZE)
        assert all(trial[key] == value for key, value in expected.items() if key != "set_size")
    return table


def test_an_interrupted_sweep_ends_as_it_would_have(ray_address):
    assert search([*flags("sweep", "sweep-interrupted"), "--address", ray_address]) == 0
    assert len(assert_trials("sweep-interrupted", RECORDED["sweep"]["trials"])) == 3
    assert_predicts_as_recorded("sweep-interrupted", "new.csv", RECORDED["sweep"], 0.02)


def test_a_finished_sweep_is_extended_from_a_folder_with_namesakes_of_our_packages(stored):
    """By the `cpjdot` command, on a Ray of its own, with the backbone that lies in that folder."""
    for name in ("configs/__init__.py", "pipelines/__init__.py", "tune.py"):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text("raise SystemExit('the namesake was imported')")
    command = [sys.executable, "-m", "cpjdot", "search", *flags("photo-sweep", "photo-sweep")]
    done = subprocess.run([*command, "--trials", "2"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "MLflow does not have" not in done.stderr
    table = assert_trials("photo-sweep", RECORDED["photo-sweep"]["trials"])
    assert list(table.state) == ["COMPLETE"] * 2


def test_a_comparison_gains_a_seed_and_keeps_its_jobs(ray_address):
    records = {path: path.read_bytes() for path in Path("comparison").rglob("record.json")}
    more = ["--seeds", "2", "--address", ray_address]
    assert compare([*flags("comparison", "comparison"), *more]) == 0
    assert len(records) == 4
    assert all(path.read_bytes() == content for path, content in records.items())
    runs, expected = pd.read_csv("comparison/runs.csv"), pd.DataFrame(RECORDED["comparison"])
    expected = expected.dropna(axis=1)
    pd.testing.assert_frame_equal(
        runs[expected.columns], expected, rtol=SIZE, atol=0.02, check_dtype=False
    )
