"""Remake stored.tar.xz and recorded.json with the release itself. It takes a few minutes.

    git worktree add ../release bc84c30
    PYTHONPATH=../release python -B -P tests/release/make.py

To stay small, the archive has emptied reports and plots, and MLflow models without their copy of
the code. All else is as the release wrote it, but for the names of the host and the checkout.
"""

import inspect
import json
import os
import pkgutil
import re
import shutil
import signal
import socket
import subprocess
import sys
import tarfile
import time
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import torch
import yaml
from PIL import Image

import cpjdot
from cpjdot.config import load_settings
from cpjdot.data.load import fingerprint, load_task
from cpjdot.methods import METHODS
from cpjdot.predictor import Predictor
from cpjdot.training import train
from pipelines import embed
from pipelines import train as train_command
from pipelines.mlflow_model import save_mlflow_model

HERE = Path(__file__).resolve().parent
RELEASE = Path(cpjdot.__file__).resolve().parents[1]
# Stored files name this folder, so it must say nothing about whoever made them.
FOLDER = Path("/tmp/cpjdot-0.1.0")

SMALL = "--set train.batch_size=16 --set model.hidden=8 --set eval.repeats=10"
TABLES = f"--source source.csv --target target.csv {SMALL}"
PHOTOS = (
    f"--source photos/studio --target photos/field {SMALL} --set train.steps=6 --set data.shots=2 "
    "--set model.backbone=own_backbone:tiny --set model.weights=none --set model.image_size=12 "
    "--set train.workers=0"
)
SEARCH = "--seeds 1 --max-concurrent 1"
COMMANDS = {
    "run": f"{TABLES} --set train.steps=60",
    "fine-tuned": PHOTOS,
    "frozen": f"{PHOTOS} --set model.frozen=true --set eval.score=hps",
    "sweep": f"{TABLES} --set train.steps=180 --space crm --trials 3 {SEARCH}",
    "photo-sweep": f"{PHOTOS} --space cpjdot-plus --trials 1 {SEARCH}",
    "comparison": f"{TABLES} --set train.steps=30 --methods st,cpjdot-plus --trials 1 {SEARCH}",
}
BACKBONE = """from torch import nn


def tiny():
    return nn.Sequential(nn.Conv2d(3, 6, 3, stride=2), nn.BatchNorm2d(6), nn.ReLU())
"""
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


def write_inputs():
    generator = np.random.default_rng(0)
    centres = generator.normal(size=(4, 6))
    for name, rows, shift in (("source", 160, 0), ("target", 320, 0.7), ("new", 12, 0.7)):
        labels = np.arange(rows) // 2 % 4
        features = centres[labels] + shift + generator.normal(size=(rows, 6))
        table = pd.DataFrame(features.round(2), columns=[f"x{i}" for i in range(6)])
        table.insert(0, "label", np.array(["ash", "birch", "cedar", "elm"])[labels])
        table.insert(0, "group", [f"{name}-tree-{row // 2}" for row in range(rows)])
        table.insert(0, "id", [f"{name}-{row}" for row in range(rows)])
        table.to_csv(f"{name}.csv", index=False)
    for name, rows, shift in (("studio", 18, 0), ("field", 72, 40), ("new", 6, 40)):
        for row in range(rows):
            path = Path("photos", name, ("red", "green", "blue")[row % 3], f"{row}.png")
            path.parent.mkdir(parents=True, exist_ok=True)
            pixels = 40 + shift + 60 * np.eye(3)[row % 3] + generator.uniform(0, 80, (2, 2, 3))
            Image.fromarray(pixels.astype(np.uint8).repeat(7, 0).repeat(9, 1)).save(path)
    deep = generator.integers(4096, size=(2, 2)).repeat(7, 0).repeat(9, 1)
    Image.fromarray(deep.astype(np.uint16)).save("photos/new/red/sixteen-bit.png")
    Path("own_backbone.py").write_text(BACKBONE)


def rounded(values):
    return np.asarray(values, dtype=float).round(5).tolist()


def predictions(folder, inputs):
    predictor = Predictor.load(folder, trust="own_backbone:tiny")
    prediction = predictor.predict(inputs, 0.2)
    return {
        "probabilities": rounded(prediction.probabilities),
        "sets": prediction.sets,
        "recalibrated": predictor.recalibrate(inputs).predict(inputs, 0.45).sets,
    }


def stop_halfway(*arguments):
    if arguments[-1]["step"] >= 3:
        raise KeyboardInterrupt


def make_runs():
    for name in ("run", "fine-tuned", "frozen"):
        train_command.main([*COMMANDS[name].split(), "--out", name])
    for name in ("run", "fine-tuned"):
        with patch.object(train_command, "_log_record", stop_halfway), suppress(KeyboardInterrupt):
            train_command.main([*COMMANDS[name].split(), "--out", f"{name}-interrupted"])
    save_mlflow_model("run", "mlflow-model")
    flags = COMMANDS["frozen"].split()
    pairs = zip(flags[::2], flags[1::2], strict=True)
    model = [part for pair in pairs if re.match(r"model\.[biw]", pair[1]) for part in pair]
    with patch.object(sys, "argv", ["embed", "photos/new", *model, "--out", "embedded.parquet"]):
        embed.main()
    inputs = {"run": "new.csv", "fine-tuned": "photos/new", "frozen": "photos/new"}
    return {name: predictions(name, path) for name, path in inputs.items()}


def make_checkpoints():
    """Each method's checkpoint from early on, and the first validation logits that it ends with."""
    recorded = {}
    for method in METHODS:
        changes = {"method.name": method, "train.steps": 24, "train.batch_size": 16}
        changes |= {"data.source": "source.csv", "data.target": "target.csv", "model.hidden": 8}
        settings = load_settings(None, changes)
        task = load_task(settings)
        checkpoint = Path("checkpoints", f"{method}.safetensors")
        with suppress(KeyboardInterrupt):
            train(settings, task, checkpoint=checkpoint, on_report=stop_halfway)
        logits = train(settings, task).model(torch.tensor(task.validation.features[:3])).detach()
        recorded[method] = {"changes": changes, "logits": rounded(logits)}
    return recorded


def launch(module, name, out, *more):
    return subprocess.Popen(
        [sys.executable, "-B", "-m", module, *COMMANDS[name].split(), "--out", out, *more]
    )


def complete(*arguments):
    assert launch(*arguments).wait() == 0


def trials(out):
    table = pd.read_parquet(f"{out}/trials.parquet")
    columns = [c for c in table if "." in c or c in ("trial", "state", "set_size")]
    return table[columns].to_dict("records")


def make_searches():
    process = launch("tune.search", "sweep", "sweep-interrupted")
    study = Path("sweep-interrupted/study.jsonl")
    while not study.exists() or study.read_text().count('"intermediate_value"') < 8:
        assert process.poll() is None
        time.sleep(0.01)
    process.send_signal(signal.SIGINT)  # in the middle of the second trial
    assert process.wait() == 130
    shutil.copytree("sweep-interrupted", "scratch/sweep")
    complete("tune.search", "sweep", "scratch/sweep")
    shutil.copy("scratch/sweep/best.yaml", "best.yaml")
    complete("tune.search", "photo-sweep", "photo-sweep")
    complete("pipelines.compare", "comparison", "comparison")
    shutil.copytree("comparison", "scratch/comparison")
    complete("pipelines.compare", "comparison", "scratch/comparison", "--seeds", "2")
    runs = pd.read_csv("scratch/comparison/runs.csv")
    return {
        "sweep": {"trials": trials("scratch/sweep"), **predictions("scratch/sweep", "new.csv")},
        "photo-sweep": {"trials": trials("photo-sweep")},
        "comparison": json.loads(runs.filter(regex="^(?!.*seconds)").to_json(orient="records")),
    }


def parameters(name):
    found = pkgutil.resolve_name(name)
    with suppress(ValueError):  # an exception's class has no signature
        return list(getattr(found, "model_fields", None) or inspect.signature(found).parameters)
    return []


def public_surface():
    pages = {p.name: p.read_text() for p in (RELEASE / "README.md", *RELEASE.glob("docs/*.md"))}
    helps = {p: subprocess.check_output([sys.executable, "-B", "-m", p, "-h"]) for p in PROGRAMS}
    return {
        "names": {name: parameters(name) for name in NAMES.split()},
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


def pack():
    for folder in ("scratch", *FOLDER.glob("**/code/cpjdot"), *FOLDER.glob("**/__pycache__")):
        shutil.rmtree(folder, ignore_errors=True)
    host = json.dumps(socket.gethostname())
    for path in sorted(FOLDER.rglob("*")):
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

    with tarfile.open(HERE / "stored.tar.xz", "w:xz", preset=9) as archive:
        archive.add(FOLDER, ".", filter=anonymous)


def main():
    assert not (RELEASE / "cpjdot/settings/versions.py").exists(), "put the release on PYTHONPATH"
    FOLDER.mkdir()
    os.chdir(FOLDER)
    sys.path.append(str(FOLDER))
    os.environ["PYTHONPATH"] = str(RELEASE)
    os.environ["CPJDOT_CACHE"] = str(FOLDER / "scratch/cache")
    os.environ["MLFLOW_TRACKING_URI"] = "sqlite:///scratch/mlflow.db"
    write_inputs()
    recorded = {"commands": COMMANDS, "surface": public_surface(), "methods": make_checkpoints()}
    recorded |= {"models": make_runs(), **make_searches()}
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in recorded.items())
    (HERE / "recorded.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    pack()
    shutil.rmtree(FOLDER)


if __name__ == "__main__":
    main()
