"""Remake 0.2.0.tar.xz and 0.2.0.json with that release itself. It takes a few minutes.

    git worktree add ../release da0625c
    PYTHONPATH=../release python -B tests/release/make_0_2_0.py

The inputs are tiny, since an `auto` model grows with the square of its source and pool.
"""

import json
import pickle
import shutil
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
from making import NAMES, PROGRAMS, make, public_surface, rounded, stop_halfway, write_photos

from cpjdot import Predictor, SetClassifier
from cpjdot.config import load_settings
from pipelines import train as train_command
from pipelines.cluster.head import local_head
from pipelines.mlflow_model import save_mlflow_model

TRUST = "two_backbones:tiny,two_backbones:wide"
TABLES = "--source source.csv --target target.csv"
PHOTOS = (
    "--source photos/studio --target photos/field --set model.backbone=two_backbones:tiny "
    "--set model.weights=none --set model.image_size=12"
)
FEW_SHOT = (
    "--source source.csv --target labelled.csv --set train.batch_size=8 --set model.hidden=8 "
    "--set eval.repeats=10 --set train.steps=30 --set data.shots=2"
)
BUDGET = "--config auto --source source.csv --target labelled.csv --set data.labels=40"
COMMANDS = {
    "auto": f"--config auto {TABLES}",
    "auto-split": f"{BUDGET} --set eval.confidence=0.6 --set eval.score=pas",
    "auto-photos": f"--config auto {PHOTOS} --set data.labels=20",
    "few-shot": FEW_SHOT,
    "search": f"--config auto {TABLES} --trials 3 --max-concurrent 1",
    "photo-search": f"--config auto {PHOTOS} --space backbones.yaml --trials 2 --max-concurrent 1",
    "few-shot-search": f"{FEW_SHOT} --trials 2 --seeds 1 --max-concurrent 1",
    "comparison": f"{BUDGET} --seeds 2 --max-concurrent 1",
}
BACKBONES = """from torch import nn


def tiny(width=4):
    return nn.Sequential(nn.Conv2d(3, width, 3, stride=2), nn.BatchNorm2d(width), nn.ReLU())


def wide():
    return tiny(6)
"""
SPACE = """objectives: [log_loss]
parameters:
  model.backbone: {choices: ["two_backbones:tiny", "two_backbones:wide"]}
"""
MORE_NAMES = """
    cpjdot:InputError cpjdot:DivergedError cpjdot:Predictor.load cpjdot:Predictor.thresholds
    cpjdot:SetClassifier cpjdot:SetClassifier.fit cpjdot:SetClassifier.predict
    cpjdot:SetClassifier.predict_proba cpjdot:SetClassifier.predict_set cpjdot:SetClassifier.save
    cpjdot.predictor:Prediction.to_frame
"""


def write_inputs():
    generator = np.random.default_rng(0)
    centres = 1.2 * generator.normal(size=(3, 3))
    for name, rows in {"source": 15, "target": 49, "labelled": 75, "new": 12}.items():
        labels = np.arange(rows) % 3
        features = centres[labels] + 0.5 * (name != "source") + generator.normal(size=(rows, 3))
        table = pd.DataFrame(features.round(3), columns=["height", "girth", "age"])
        table.loc[table.index % 7 == 5, "age"] = np.nan
        soils = (labels + (generator.uniform(size=rows) < 0.4)) % 3
        table["soil"] = np.array(["clay", "loam", "sand"])[soils]
        table.insert(0, "label", np.array(["ash", "birch", "cedar"])[labels])
        table.insert(0, "id", [f"{name}-{row}" for row in range(rows)])
        if name == "target":
            table.loc[40:, "label"] = None
        table.to_csv(f"{name}.csv", index=False)
    write_photos(generator, studio=9, field=36, new=6)
    Path("two_backbones.py").write_text(BACKBONES)
    Path("backbones.yaml").write_text(SPACE)


def predictions(folder):
    inputs = "photos/new" if "photo" in folder else "new.csv"
    predictor = Predictor.load(folder, trust=TRUST)
    prediction = predictor.predict(inputs, 0.2)
    return {
        "inputs": inputs,
        "probabilities": rounded(prediction.probabilities),
        "p_values": rounded(prediction.p_values),
        "sets": prediction.sets,
        "recalibrated": predictor.recalibrate(inputs).predict(inputs, 0.45).sets,
    }


def flags(name, out=None):
    return [*COMMANDS[name].split(), "--out", out or name]


def make_runs():
    names = "auto", "auto-split", "auto-photos", "few-shot"
    for name in names:
        train_command.main(flags(name))
    with patch.object(train_command, "_log_record", stop_halfway), suppress(KeyboardInterrupt):
        train_command.main(flags("few-shot", "few-shot-interrupted"))
    save_mlflow_model("auto", "mlflow-model")
    return {name: predictions(name) for name in names}


def make_pickles():
    """Estimators on a table and on images, and a network's predictor."""
    table = pd.concat([pd.read_csv("source.csv"), pd.read_csv("target.csv")], ignore_index=True)
    columns, domain = table.columns[2:], np.where(table["id"].str.startswith("source"), 1, -1)
    on_table = SetClassifier(0.2).fit(table[columns], table["label"], sample_domain=domain)
    paths = sorted(Path("photos/field").glob("*/*.png"))
    model = {"backbone": "two_backbones:tiny", "weights": "none", "image_size": 12}
    on_photos = SetClassifier(0.2, settings={"model": model})
    on_photos.fit(paths, [path.parent.name for path in paths])
    network = Predictor.load("few-shot")
    network.predict("new.csv")
    new = {
        "table": pd.read_csv("new.csv")[columns],
        "photos": sorted(Path().glob("photos/new/*/*")),
    }
    recorded = {}
    for name, estimator in {"table": on_table, "photos": on_photos}.items():
        # Pickled after use, as users do, and so with whatever predicting has cached.
        recorded[name] = {
            "probabilities": rounded(estimator.predict_proba(new[name])),
            "sets": estimator.predict_set(new[name]).tolist(),
        }
        Path(f"{name}.pickle").write_bytes(pickle.dumps(estimator))
    Path("network.pickle").write_bytes(pickle.dumps(network))
    return recorded


@contextmanager
def interrupted(owner, method, call):
    """Press Ctrl+C as that call of a method begins."""
    original, calls = getattr(owner, method), count(1)

    def stopping(*arguments, **options):
        if next(calls) == call:
            raise KeyboardInterrupt
        return original(*arguments, **options)

    with patch.object(owner, method, stopping), suppress(KeyboardInterrupt):
        yield
        raise AssertionError("the job was not interrupted")


def trial_table(folder):
    table = pd.read_parquet(f"{folder}/trials.parquet")
    wanted = [c for c in table if "." in c or c in ("trial", "state", "set_size", "log_loss")]
    return table[wanted].to_dict("records")


def make_searches(address):
    from pipelines.compare.__main__ import main as compare
    from tune.comparison.folder import ComparisonFolder
    from tune.search import main as search
    from tune.study import Study

    ray, searches = ["--address", address], ("search", "photo-search", "few-shot-search")
    for name in searches:
        assert search([*flags(name), *ray]) == 0
    with interrupted(Study, "report", 2):
        search([*flags("search", "search-interrupted"), *ray])
    shutil.copytree("search-interrupted", "scratch/search")
    assert search([*flags("search", "scratch/search"), *ray]) == 0
    assert compare([*flags("comparison"), *ray]) == 0
    with interrupted(ComparisonFolder, "save_record", 2):
        compare([*flags("comparison", "comparison-interrupted"), *ray])
    runs = pd.read_csv("comparison/runs.csv").filter(regex="^(?!.*seconds)")
    return {
        **{name: {"trials": trial_table(name), **predictions(name)} for name in searches},
        "resumed-search": {
            "trials": trial_table("scratch/search"),
            **predictions("scratch/search"),
        },
        "comparison": json.loads(runs.to_json(orient="records")),
    }


def record():
    write_inputs()
    recorded = {"commands": COMMANDS, "models": make_runs(), "pickles": make_pickles()}
    with local_head(num_cpus=1, num_gpus=0) as head:
        recorded |= make_searches(head.address())
    surface = public_surface(NAMES + MORE_NAMES, [*PROGRAMS, "pipelines.audit"])
    for method in ("auto", "peer"):
        surface["defaults"][method] = load_settings("auto", {"method.name": method}).flat()
    return recorded | {"surface": surface}


if __name__ == "__main__":
    make("0.2.0", record)
