"""What a run gives, whichever kind of model it fits."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Protocol, get_args

import numpy as np
from torch import Tensor

from cpjdot.conformal.measurement import Evaluation, Ranking
from cpjdot.data.predictions import Predictions
from cpjdot.data.samples import Part, Samples, Task
from cpjdot.predictor import Predictor
from cpjdot.settings import Settings
from pipelines.report.extras import Extras
from pipelines.results.run import StoredRun


class Logits(NamedTuple):
    """A network's outputs [rows, classes], which evaluation has yet to calibrate."""

    validation: Tensor
    heldout: Tensor


class Model(Protocol):
    def predictor(self, result: "RunResult", task: Task, evaluation: Evaluation) -> Predictor:
        """Build the model to deploy. `evaluation` has what was fitted in measuring it."""


@dataclass(frozen=True)
class RunResult:
    """All that a run leaves, in a form that a worker can send to the driver.

    `model` is None for a method that is only there to be compared with.
    """

    settings: Settings
    history: list[dict[str, float]]
    outputs: Logits | Ranking
    model: Model | None
    extras: Extras = field(default_factory=Extras)

    def stored(self, folder: Path, task: Task) -> StoredRun:
        """Take the part of the run that evaluation needs. Nothing is written yet."""
        outputs, ranking, validation = self.outputs, None, None
        if isinstance(outputs, Ranking):
            rows = task.heldout if outputs.tested else task.validation
            drawn = ~np.isin(
                rows.ids, task.extra_cases
            )  # extra cases would tilt every overall figure
            ranking, rows = outputs.take(drawn), rows.take(drawn)
            measured = Predictions(
                task.classes, ranking.ranks.probabilities, rows.labels, False, rows.ids
            )
        else:
            rows, measured = task.heldout, _predictions(task, task.heldout, outputs.heldout)
            validation = _predictions(task, task.validation, outputs.validation)
        images = {}
        if self.settings.eval.pictures and rows.paths is not None:
            images = dict(zip(rows.ids, map(str, rows.paths), strict=True))
        return StoredRun(
            path=folder,
            settings=self.settings,
            heldout=measured,
            class_groups=task.class_groups,
            conflicts=task.conflicts,
            notices=task.notices,
            validation=validation,
            history=self.history,
            part_rows={part: len(task.part(part)) for part in get_args(Part)},
            transductive=task.transductive,
            images=images,
            ranking=ranking,
            extra_cases=tuple(rows.ids[np.isin(rows.ids, task.extra_cases)]),
        )


def _predictions(task: Task, samples: Samples, logits: Tensor) -> Predictions:
    return Predictions(
        task.classes, logits.numpy(), samples.labels, ids=samples.ids, groups=samples.groups
    )
