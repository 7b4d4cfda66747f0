"""What views cost: a step of tuning, a prediction, and `train`, each against the plain way."""

import tempfile
from dataclasses import replace
from pathlib import Path

import torch

from cpjdot.auto.tuning import tune_view, view_features, with_tuned, with_tuning_defaults
from cpjdot.settings.loading import load_settings
from cpjdot.training.loop import prepare, run_steps
from pipelines.runs.auto import run_auto
from tests import photos
from tests.benchmarks.measure import faster, output_flags, overhead, race, run_module
from tune.trials import KEPT_VIEWS

SIDE = 168


def view_rows(bench):
    settings = load_settings("auto", {"model.image_size": bench.size(SIDE, 28)})
    with tempfile.TemporaryDirectory() as name:
        task = photos.photo_task(Path(name))
        yield _step_row(bench, settings, task)
        yield _prediction_row(bench, settings, task)
        yield _train_row(bench, Path(name))


def _step_row(bench, settings, task):
    tuning = with_tuning_defaults(settings, photos.embedded(task, settings))
    tuning = tuning.override({"method.name": "source", "model.frozen": False, "model.layers": 0})

    def steps(own):
        method, optimizer = prepare(own, task, torch.device("cpu"))
        for _ in run_steps(method, optimizer, range(4)):  # fills the cache
            pass
        return lambda: run_steps(method, optimizer, range(bench.size(4, 1)))

    whole = tuning.override({"model.tuned_blocks": 0})
    times = race({"tail": steps(tuning), "whole": steps(whole)}, bench.size(2, 1))
    work = f"Steps of tuning DINOv2-small's last {tuning.model.tuned_blocks} blocks"
    return faster(work, times["tail"], "the whole network", times["whole"], 3)


def _prediction_row(bench, settings, task):
    task = photos.embedded(task, settings)
    view = tune_view(
        with_tuning_defaults(settings, task).override({"train.steps": 2}), task, device="cpu"
    )[1]
    tuned = {f"trial {number}": view for number in range(KEPT_VIEWS)}
    features = dict.fromkeys(tuned, view_features(view, settings, task, device="cpu"))
    single = settings.override({"method.recipe": "single", "model.layers": 0})
    images = list(task.heldout.paths[: bench.size(12, 2)])

    def predicting(settings, task, tuned):
        # As many unlabelled samples and labels as a real model holds, which ranking pays for.
        many = {"unlabeled": 1000, "validation": 100}
        parts = {k: task.part(k).take(torch.arange(n).numpy() % 12) for k, n in many.items()}
        task = replace(task, **parts)
        result = run_auto(settings, task, tuned=tuned)
        model = result.model.predictor(result, task, None)
        return lambda: (model.predict([image]) for image in images)

    ours, theirs = (
        predicting(settings, with_tuned(task, features), tuned),
        predicting(single, task, {}),
    )
    times = race({"searched": ours, "single": theirs}, 3)
    work = f"Predicting images one by one, with {KEPT_VIEWS} tuned views of {view.depth} blocks"
    return overhead(work, times["searched"], "`method.recipe=single`", times["single"], 2.5)


def _train_row(bench, folder):
    flags = [f"--{role}={path}" for role, path in bench.tables().items()]
    flags += ["--config=auto", f"--set=data.labels={310 if bench.features else 100}"]

    def seconds(recipe):
        (folder / recipe).mkdir()
        own = f"--set=method.recipe={recipe}", *output_flags(folder / recipe)
        return run_module("pipelines.train", *flags, *own).seconds

    work = f"`cpjdot train --config auto`, {bench.data_name}"
    return overhead(work, seconds("views"), "`method.recipe=single`", seconds("single"), 3)
