import importlib.util
import subprocess
import sys

from cpjdot.__main__ import JOBS, ROOT, import_path


def cpjdot(*arguments, folder):
    command = [sys.executable, "-m", "cpjdot", *arguments]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


def test_every_job_is_listed_and_has_a_module(tmp_path):
    listing = cpjdot(folder=tmp_path).stdout
    commands = {f"pipelines.{path.stem}" for path in ROOT.glob("pipelines/[a-z]*.py")}
    assert commands - {"pipelines.mlflow_model"} <= {module for module, _ in JOBS.values()}
    for job, (module, _) in JOBS.items():
        assert f"  {job} " in listing
        assert importlib.util.find_spec(module)
    assert cpjdot("--version", folder=tmp_path).stdout.startswith("cpjdot 0.")
    assert cpjdot("serach", folder=tmp_path).returncode == 2


def test_a_job_beside_namesakes_finds_the_shipped_tasks_and_names_itself(tmp_path):
    for name in ("configs", "pipelines"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "__init__.py").touch()
    (tmp_path / "tune.py").touch()
    refused = cpjdot("search", "--config", "nothing", folder=tmp_path)
    assert (refused.returncode, "mnist-digits" in refused.stderr) == (2, True)
    assert cpjdot("predict", "--help", folder=tmp_path).stdout.startswith("usage: cpjdot predict")


def test_only_folders_with_namesakes_lose_their_place(tmp_path, monkeypatch):
    (tmp_path / "src/tune").mkdir(parents=True)
    monkeypatch.chdir(tmp_path)
    expected = [tmp_path / "lib", ROOT, tmp_path, tmp_path / "src"]
    assert import_path(["src", "lib"]) == [str(path) for path in expected]


def test_a_users_own_modules_import_from_namesake_packages(tmp_path):
    for name in ("configs", "pipelines"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "__init__.py").touch()
        (tmp_path / name / "nets.py").touch()
    code = (
        "import sys; from cpjdot.__main__ import import_path; sys.path[:] = import_path(sys.path);"
        "import configs.nets, pipelines.nets, pipelines.command"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
