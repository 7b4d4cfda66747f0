"""Train a network by a few-shot method, and predict the rows that evaluate it."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from cpjdot.conformal.measurement import Evaluation
from cpjdot.data.samples import Part, Task
from cpjdot.models.classifier import Architecture, Classifier
from cpjdot.predictor import Predictor
from cpjdot.predictor.building import network_predictor
from cpjdot.settings import Settings
from cpjdot.training.loop import new_feed, predict_logits, train
from pipelines.runs.result import Logits, RunResult


@dataclass(frozen=True)
class TrainedNetwork:
    architecture: Architecture
    weights: dict[str, Tensor]  # on the CPU

    def predictor(self, result: RunResult, task: Task, evaluation: Evaluation) -> Predictor:
        assert isinstance(result.outputs, Logits)
        return network_predictor(
            self.architecture,
            self.weights,
            result.settings,
            task,
            temperature=evaluation.temperature,
            heldout_logits=result.outputs.heldout,
            shares=evaluation.shares,
        )


def run_network(settings: Settings, task: Task, **options: Any) -> RunResult:
    """Train, then predict the validation and held-out rows. `options` are those of `train`."""
    trained = train(settings, task, **options)
    model = trained.model
    # The deployed model runs in full precision, and calibration must see the same function.
    for module in model.modules():
        if isinstance(module, Classifier):
            module.mixed_precision = False
    feed = new_feed(task, settings, model.offset.device)

    def logits(part: Part) -> Tensor:
        if not len(task.part(part)):
            return torch.empty(0, len(task.classes))
        return predict_logits(model, feed, part)

    weights = {name: tensor.to("cpu", copy=True) for name, tensor in model.state_dict().items()}
    outputs = Logits(logits("validation"), logits("heldout"))
    return RunResult(
        settings, trained.history, outputs, TrainedNetwork(model.architecture, weights)
    )
