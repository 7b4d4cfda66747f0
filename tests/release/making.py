"""What the scripts that record a release share. They run on that release's code, not today's.

To stay small, an archive has emptied reports and plots, and MLflow models without their copy of
the code. All else is as the release wrote it, but for the names of the host and the checkout.
"""

import inspect
import json
import os
import pkgutil
import re
import shutil
import socket
import subprocess
import sys
import tarfile
import tomllib
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import yaml
from PIL import Image

import cpjdot
from cpjdot.config import load_settings
from cpjdot.data.load import fingerprint, load_task
from cpjdot.methods import METHODS

HERE = Path(__file__).resolve().parent
RELEASE = Path(cpjdot.__file__).resolve().parents[1]

# The public surface of the first release, to which later ones add.
PROGRAMS = ["tune.search"] + [
    f"pipelines.{name}"
    for name in ("train", "evaluate", "predict", "embed", "check", "compare", "tracking")
]
NAMES = """
    cpjdot.config:load_settings cpjdot.data.load:load_task cpjdot.data.inputs:read_samples
    cpjdot.training:train cpjdot.conformal.evaluation:evaluate cpjdot.conformal.summary:summarize
    cpjdot.data.predictions:Predictions cpjdot.settings.evaluation:EvalSettings
    cpjdot.predictor:Predictor.load cpjdot.predictor:Predictor.predict
    cpjdot.predictor:Predictor.recalibrate cpjdot.predictor:Predictor.save
    pipelines.mlflow_model:save_mlflow_model cpjdot.transport.sinkhorn:solve
    cpjdot.transport.costs:got_cost cpjdot.errors:InputError cpjdot.errors:DivergedError
    cpjdot.methods.base:Method pipelines.tracking:Tracker pipelines.tracking:Tracker.run
    pipelines.tracking:Tracker.ui_command pipelines.tracking:Run.log_metrics
    pipelines.tracking:Run.log_artifact pipelines.tracking:Run.log_model
    pipelines.tracking:Run.finish
"""


def write_photos(generator, **counts):
    for name, rows in counts.items():
        shift = 0 if name == "studio" else 40
        for row in range(rows):
            path = Path("photos", name, ("red", "green", "blue")[row % 3], f"{row}.png")
            path.parent.mkdir(parents=True, exist_ok=True)
            pixels = 40 + shift + 60 * np.eye(3)[row % 3] + generator.uniform(0, 80, (2, 2, 3))
            Image.fromarray(pixels.astype(np.uint8).repeat(7, 0).repeat(9, 1)).save(path)


def rounded(values):
    return np.asarray(values, dtype=float).round(5).tolist()


def stop_halfway(*arguments):
    if arguments[-1]["step"] >= 3:
        raise KeyboardInterrupt


def trials(out):
    table = pd.read_parquet(f"{out}/trials.parquet")
    columns = [c for c in table if "." in c or c in ("trial", "state", "set_size")]
    return table[columns].to_dict("records")


def parameters(name):
    found = pkgutil.resolve_name(name)
    with suppress(ValueError):  # an exception's class has no signature
        return list(getattr(found, "model_fields", None) or inspect.signature(found).parameters)
    return []


def public_surface(names, programs):
    pages = {p.name: p.read_text() for p in (RELEASE / "README.md", *RELEASE.glob("docs/*.md"))}
    helps = {p: subprocess.check_output([sys.executable, "-B", "-m", p, "-h"]) for p in programs}
    return {
        "names": {name: parameters(name) for name in names.split()},
        "flags": {
            program: sorted(set(re.findall(r"^  (--[a-z-]+)", text.decode(), re.MULTILINE)))
            for program, text in helps.items()
        },
        "defaults": {name: load_settings(None, {"method.name": name}).flat() for name in METHODS},
        "shipped": {
            path.relative_to(RELEASE / "configs").as_posix(): yaml.safe_load(path.read_text())
            for path in sorted(RELEASE.glob("configs/*/*.yaml"))
        },
        "examples": {
            page: examples
            for page, text in sorted(pages.items())
            if (examples := re.findall(r"```python\n(.*?)```", text, re.DOTALL))
        },
        "digits": fingerprint(load_task(load_settings())),
    }


def pack(root, archive_file):
    for folder in ("scratch", *root.glob("**/code/cpjdot"), *root.glob("**/__pycache__")):
        shutil.rmtree(folder, ignore_errors=True)
    host = json.dumps(socket.gethostname())
    for path in sorted(root.rglob("*")):
        if path.suffix in (".html", ".svg") or (
            path.suffix == ".png" and "photos" not in str(path)
        ):
            path.write_bytes(b"")
        elif path.suffix in (".json", ".jsonl"):
            text = path.read_text().replace(host, '"localhost"')
            path.write_text(text.replace(str(RELEASE), "/opt/cpjdot"))
        elif path.name == "trials.parquet":
            table = pq.read_table(path)
            hosts = [["localhost"] * len(table)]
            pq.write_table(table.set_column(table.column_names.index("host"), "host", hosts), path)

    def anonymous(entry):
        return entry.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)

    with tarfile.open(archive_file, "w:xz", preset=9) as archive:
        archive.add(root, ".", filter=anonymous)


def make(version, record):
    """Run `record` in an empty folder. Pack that folder, and write what `record` returns."""
    project = tomllib.loads((RELEASE / "pyproject.toml").read_text())["project"]
    assert project["version"] == version, f"put release {version} on PYTHONPATH"
    assert not HERE.is_relative_to(RELEASE), "put the release's own checkout on PYTHONPATH"
    # Stored files name this folder, so it must say nothing about whoever made them.
    root = Path(f"/tmp/cpjdot-{version}")
    root.mkdir()
    os.chdir(root)
    sys.path[0] = str(root)
    os.environ["PYTHONPATH"] = str(RELEASE)
    os.environ["CPJDOT_CACHE"] = str(root / "scratch/cache")
    os.environ["MLFLOW_TRACKING_URI"] = "sqlite:///scratch/mlflow.db"
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in record().items())
    (HERE / f"{version}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    pack(root, HERE / f"{version}.tar.xz")
    shutil.rmtree(root)
