"""Remake 0.1.0.tar.xz and 0.1.0.json with that release itself. It takes a few minutes.

git worktree add ../release bc84c30
PYTHONPATH=../release python -B tests/release/make_0_1_0.py
"""

import json
import re
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import torch
from making import (
    NAMES,
    PROGRAMS,
    make,
    public_surface,
    rounded,
    stop_halfway,
    trials,
    write_photos,
)
from PIL import Image

from cpjdot.config import load_settings
from cpjdot.data.load import load_task
from cpjdot.methods import METHODS
from cpjdot.predictor import Predictor
from cpjdot.training import train
from pipelines import embed
from pipelines import train as train_command
from pipelines.mlflow_model import save_mlflow_model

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
    write_photos(generator, studio=18, field=72, new=6)
    deep = generator.integers(4096, size=(2, 2)).repeat(7, 0).repeat(9, 1)
    Image.fromarray(deep.astype(np.uint16)).save("photos/new/red/sixteen-bit.png")
    Path("own_backbone.py").write_text(BACKBONE)


def predictions(folder, inputs):
    predictor = Predictor.load(folder, trust="own_backbone:tiny")
    prediction = predictor.predict(inputs, 0.2)
    return {
        "probabilities": rounded(prediction.probabilities),
        "sets": prediction.sets,
        "recalibrated": predictor.recalibrate(inputs).predict(inputs, 0.45).sets,
    }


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


def record():
    write_inputs()
    recorded = {"commands": COMMANDS, "surface": public_surface(NAMES, PROGRAMS)}
    return recorded | {"methods": make_checkpoints(), "models": make_runs(), **make_searches()}


if __name__ == "__main__":
    make("0.1.0", record)
