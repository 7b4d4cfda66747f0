"""From a task to the model of `--config auto`, and from a model to the ranks that assess it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray

from cpjdot.auto.adaptation import POOL_ROWS, Adaptation
from cpjdot.auto.model import AutoModel, Features
from cpjdot.conformal.full import Score
from cpjdot.conformal.ranks import Ranks
from cpjdot.conformal.strata import strata_of
from cpjdot.data.samples import Part, Samples, Task
from cpjdot.data.splitting.every_label import calibration_trains
from cpjdot.seeds import derive_seed
from cpjdot.settings import Settings
from cpjdot.settings.auto import AutoSettings
from cpjdot.settings.evaluation import EvalSettings

# More rows than these would not change which head is chosen.
CHOOSING_ROWS = 2000


@dataclass(frozen=True)
class Candidates:
    """Recipes to fit on one embedding of a task. The first recipe of all is the default."""

    task: Task
    recipes: Sequence[AutoSettings]


@dataclass(frozen=True)
class Fitted:
    """`kept` says which of the candidates each of the model's views belongs to.

    `losses` [heads, rows] are what the labels chose `head` by, among two heads for each recipe.
    """

    model: AutoModel
    kept: list[int]
    head: int
    losses: NDArray[np.float32]


def fit_auto(
    candidates: Sequence[Candidates], settings: Settings, device: str | torch.device = "cpu"
) -> Fitted:
    """Adapt without the rows that calibrate, and then add the labels. Test rows are never read."""
    tasks = [each.task.without_heldout() for each in candidates]
    task = tasks[0]
    model = AutoModel.unlabeled(
        [
            _adapted(own, each.recipes, settings, device)
            for own, each in zip(tasks, candidates, strict=True)
        ]
    )
    labels = len(task.labeled) + len(task.validation)
    full = calibration_trains(labels, len(task.classes), settings.eval)
    training = features_of(tasks, "labeled"), task.labeled.labels
    calibration = features_of(tasks, "validation"), task.validation.labels
    return with_labels(model, training, calibration, full=full, seed=settings.seed)


def with_labels(
    model: AutoModel,
    training: tuple[Sequence[Features], NDArray[np.int64]],
    calibration: tuple[Sequence[Features], NDArray[np.int64]],
    *,
    full: bool,
    seed: int,
) -> Fitted:
    """Add rows that only train, and rows that calibrate. Each is features by view, and labels."""
    if full:
        model = model.trained(*training).calibrated(*calibration, full=True)
        return Fitted(model, list(range(len(model.views))), model.chosen, _losses(model))
    # The calibration rows have no say in a fixed model, so the other rows choose its head.
    features, labels = training
    rows = np.random.default_rng(derive_seed(seed, "choice")).permutation(len(labels))
    rows = rows[:CHOOSING_ROWS]
    choice = model.calibrated([matrix[rows] for matrix in features], labels[rows], full=True)
    model, view = model.reduced(choice.chosen)
    model = model.trained([features[view]], labels)
    model = model.calibrated([calibration[0][view]], calibration[1], full=False)
    return Fitted(model, [view], choice.chosen, _losses(choice))


def assess(model: AutoModel, tasks: Sequence[Task], settings: EvalSettings) -> Ranks:
    """The ranks of the test rows, or without any, of the calibration rows when each is left out."""
    task = tasks[0]
    rules = scoring(model, settings, task.classes, task.class_groups, task.conflicts)
    if len(task.heldout):
        return model.rank(features_of(tasks, "heldout"), *rules)
    return model.rank_own_rows(*rules)


def scoring(
    model: AutoModel,
    settings: EvalSettings,
    classes: Sequence[str],
    class_groups: Mapping[str, Sequence[str]],
    conflicts: NDArray[np.bool_] | None,
) -> tuple[Score, NDArray[np.bool_]]:
    """The score, and the calibration rows [classes, n] that rank each class."""
    weights = None
    if settings.conflict_penalty and conflicts is not None:
        weights = settings.conflict_penalty * torch.tensor(conflicts).to(model.counts)
    stratum = strata_of(settings, classes, class_groups).rows_of(model.labels.cpu().numpy())
    return Score(settings.score == "pas", weights), stratum


def features_of(tasks: Sequence[Task], part: Part) -> list[Features]:
    return [np.asarray(task.part(part).features) for task in tasks]


def adapted_pool(task: Task, seed: int) -> Samples:
    """The samples of the pool that the heads adapt to."""
    rows = _drawn_rows(task, seed)[0]
    return task.unlabeled.take(rows[rows < len(task.unlabeled)])


def _drawn_rows(task: Task, seed: int) -> tuple[NDArray[np.int64], torch.Generator]:
    """Among the pool, followed by the rows that only train, which show the target's shape too."""
    generator = torch.Generator().manual_seed(derive_seed(seed, "adaptation"))
    rows = torch.randperm(len(task.unlabeled) + len(task.labeled), generator=generator)
    return rows[:POOL_ROWS].numpy(), generator


def _adapted(
    task: Task, recipes: Sequence[AutoSettings], settings: Settings, device: str | torch.device
) -> Adaptation:
    pool, training = (np.asarray(part.features) for part in (task.unlabeled, task.labeled))
    rows, generator = _drawn_rows(task, settings.seed)
    drawn = np.empty((len(rows), pool.shape[1]), dtype=np.float32)
    pooled = rows < len(pool)
    drawn[pooled], drawn[~pooled] = pool[rows[pooled]], training[rows[~pooled] - len(pool)]
    return Adaptation.fit(
        np.asarray(task.source.features),
        task.source.labels,
        torch.from_numpy(drawn).to(device),
        recipes,
        classes=len(task.classes),
        standardize=settings.model.standardize,
        generator=generator,
    )


def _losses(model: AutoModel) -> NDArray[np.float32]:
    return model.losses.cpu().numpy()
