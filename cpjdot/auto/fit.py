"""From a task to the model of `--config auto`, and from a model to the ranks that assess it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import cycle

import numpy as np
import torch
from numpy.typing import NDArray

from cpjdot.auto.adaptation import POOL_ROWS, Adaptation
from cpjdot.auto.model import AutoModel, View
from cpjdot.auto.views import Features, ViewPlan, named_inputs, plain_view, plan_views, side_by_side
from cpjdot.conformal.full import Score, evidence
from cpjdot.conformal.ranks import Ranks
from cpjdot.conformal.strata import strata_of
from cpjdot.data.samples import Part, Samples, Task
from cpjdot.data.splitting.every_label import calibration_trains
from cpjdot.seeds import derive_seed
from cpjdot.settings import Settings
from cpjdot.settings.auto import AutoSettings
from cpjdot.settings.evaluation import EvalSettings

# More rows than these would not change the heads' weights.
CHOOSING_ROWS = 2000


@dataclass(frozen=True)
class Candidates:
    """Settings to fit on one embedding of a task. The first of all are the defaults.

    Only a search of the heads' own weights has more than one, under `method.recipe=single`.
    """

    task: Task
    recipes: Sequence[AutoSettings]


@dataclass(frozen=True)
class Fitted:
    """`kept` says which of the candidates each of the model's views belongs to.

    `losses` [heads, rows] are what the labels weighed the heads by, and `head` weighs most.
    """

    model: AutoModel
    kept: list[int]
    head: int
    losses: NDArray[np.float32]


def fit_auto(
    candidates: Sequence[Candidates], settings: Settings, device: str | torch.device = "cpu"
) -> Fitted:
    """Adapt without the rows that calibrate, and then add the labels. Test rows are never read."""
    model = adapt(candidates, settings, device)
    fitted = add_labels(model, [each.task for each in candidates], settings)
    return fitted if len(candidates) > 1 else replace(fitted, kept=[0] * len(fitted.kept))


def adapt(
    candidates: Sequence[Candidates], settings: Settings, device: str | torch.device = "cpu"
) -> AutoModel:
    """Fit each view's heads on the source and the unlabelled target."""
    averaged, standardize = candidates[0].recipes[0].recipe == "views", settings.model.standardize
    views = []
    for each in candidates:
        task = settings.protocol.for_representation(each.task)
        for plan in plan_views(task, standardize) if averaged else [plain_view(standardize)]:
            views.append(_fit_view(plan, task, each.recipes, settings.seed, device))
    return AutoModel.unlabeled(views, averaged=averaged)


def add_labels(model: AutoModel, tasks: Sequence[Task], settings: Settings) -> Fitted:
    """Add a task's labels to an adapted model. `tasks` has one for all views, or one for each."""
    task = tasks[0]
    labels = len(task.labeled) + len(task.validation)
    full = calibration_trains(labels, len(task.classes), settings.eval)
    training = features_of(model, tasks, "labeled"), task.labeled.labels
    calibration = features_of(model, tasks, "validation"), task.validation.labels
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
    kept = list(range(len(model.views)))
    if full:
        model = weighed = model.trained(*training).calibrated(*calibration, full=True)
        return Fitted(model, kept, int(weighed.weights.argmax()), weighed.losses.cpu().numpy())
    # The calibration rows have no say in a fixed model, so the other rows weigh its heads.
    features, labels = training
    rows = np.random.default_rng(derive_seed(seed, "choice")).permutation(len(labels))
    rows = rows[:CHOOSING_ROWS]
    weighed = model.calibrated([matrix[rows] for matrix in features], labels[rows], full=True)
    head = int(weighed.weights.argmax())
    if model.evidence is None:
        model, view = model.with_head(head)
        kept = [view]
    else:
        model = replace(model, evidence=model.evidence + evidence(weighed.losses))
    model = model.trained([features[view] for view in kept], labels)
    model = model.calibrated([calibration[0][view] for view in kept], calibration[1], full=False)
    return Fitted(model, kept, head, weighed.losses.cpu().numpy())


def assess(model: AutoModel, tasks: Sequence[Task], settings: EvalSettings) -> Ranks:
    """Rank the test rows, or without any, the calibration rows when each is left out."""
    task = tasks[0]
    score, stratum = scoring(model, settings, task.classes, task.class_groups, task.conflicts)
    # Extra cases are no random sample, so they rank only a class that has a stratum to itself.
    takes_extra = strata_of(settings, task.classes, task.class_groups).takes_extra_cases
    rules = (
        score,
        stratum & (takes_extra[:, None] | ~np.isin(task.validation.ids, task.extra_cases)),
    )
    if len(task.heldout):
        return model.rank(features_of(model, tasks, "heldout"), *rules)
    return model.rank_own_rows(*rules)


def scoring(
    model: AutoModel,
    settings: EvalSettings,
    classes: Sequence[str],
    class_groups: Mapping[str, Sequence[str]],
    conflicts: NDArray[np.bool_] | None,
) -> tuple[Score, NDArray[np.bool_]]:
    """Return the score, and the calibration rows [classes, n] that rank each class."""
    weights = None
    if settings.conflict_penalty and conflicts is not None:
        weights = settings.conflict_penalty * torch.tensor(conflicts).to(model.counts)
    stratum = strata_of(settings, classes, class_groups).rows_of(model.labels.cpu().numpy())
    return Score(settings.score == "pas", weights), stratum


def features_of(model: AutoModel, tasks: Sequence[Task], part: Part) -> list[Features]:
    """Return a part's matrix for each view. `tasks` has one for all views, or one for each."""
    pairs = zip(model.views, cycle(tasks))
    return [side_by_side(named_inputs(task.part(part)), view.inputs) for view, task in pairs]


def adapted_pool(task: Task, seed: int) -> Samples:
    """Return the unlabelled samples that the heads adapt to."""
    rows = _drawn_rows(task, seed)[0]
    return task.unlabeled.take(rows[rows < len(task.unlabeled)])


def _drawn_rows(task: Task, seed: int) -> tuple[NDArray[np.int64], torch.Generator]:
    """Draw among the pool, followed by the rows that only train, which show the target too."""
    generator = torch.Generator().manual_seed(derive_seed(seed, "adaptation"))
    rows = torch.randperm(len(task.unlabeled) + len(task.labeled), generator=generator)
    return rows[:POOL_ROWS].numpy(), generator


def _fit_view(
    plan: ViewPlan,
    task: Task,
    recipes: Sequence[AutoSettings],
    seed: int,
    device: str | torch.device,
) -> View:
    def matrix(samples: Samples) -> Features:
        return side_by_side(named_inputs(samples), plan.inputs)

    source, (rows, generator) = matrix(task.source), _drawn_rows(task, seed)
    drawn = np.empty((len(rows), source.shape[1]), dtype=np.float32)
    pooled = rows < len(task.unlabeled)
    drawn[pooled] = matrix(task.unlabeled.take(rows[pooled]))
    drawn[~pooled] = matrix(task.labeled.take(rows[~pooled] - len(task.unlabeled)))
    adaptation = Adaptation.fit(
        source,
        task.source.labels,
        torch.from_numpy(drawn).to(device),
        recipes,
        classes=len(task.classes),
        scaling=plan.scaling,
        generator=generator,
    )
    return View.unlabeled(adaptation, plan.name, plan.inputs)
