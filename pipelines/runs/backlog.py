"""Write sets.csv: a guaranteed set for each unlabelled sample of an `auto` run's own target."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from cpjdot.auto.backlog import rank_backlog
from cpjdot.conformal.ranks import Ranks
from cpjdot.conformal.strata import strata_of
from cpjdot.data.samples import Task
from cpjdot.models.devices import choose_device
from cpjdot.names import counted
from cpjdot.predictor import Prediction
from pipelines.report.backlog import backlog_section
from pipelines.report.extras import Extras
from pipelines.results.sets_file import write_sets
from pipelines.runs.auto import AutoFit
from pipelines.runs.result import RunResult

logger = logging.getLogger(__name__)

FILE = "sets.csv"
NOTABLE_LOSS = 0.005  # of coverage
NOTE = (
    "These sets have the same guarantee as those of new samples, because each comes from a model "
    "that has not seen its sample."
)


def with_backlog(folder: Path, result: RunResult, task: Task) -> RunResult:
    """Write the file, and add it to the run's report. Other kinds of run are returned as they are.

    So is a simulated budget, whose unlabelled samples have labels that are only hidden.
    """
    settings, fit = result.settings, result.model
    parts = [own for own in (task.unlabeled, task.related) if own is not None and len(own)]
    if not isinstance(fit, AutoFit) or settings.data.labels is not None or not parts:
        (folder / FILE).unlink(missing_ok=True)  # a top-up may have labelled the last of them
        return result
    ids = np.concatenate([own.ids for own in parts])
    logger.info("Making sets for %s.", counted(len(ids), "unlabelled sample"))
    ranks = _in_order(ids, list(rank_backlog(task, settings, choose_device())))
    level = settings.eval
    alphas = strata_of(level, task.classes, task.class_groups).class_alphas(level.alpha)
    mask = ranks.sets(alphas, level.confidence, never_empty=level.never_empty)
    prediction = Prediction(
        ids, task.classes, level.alpha, ranks.probabilities, mask, ranks.p_values
    )
    write_sets(prediction, folder / FILE)

    paths = None if parts[0].paths is None else np.concatenate([own.paths for own in parts])
    warning = picking_warning(task.picked_labels, len(ids), level.alpha)
    section = backlog_section(
        ids, mask, task.classes, paths=paths, pictures=level.pictures, note=warning or NOTE
    )
    size = float(mask.sum(1).mean())
    remark = (
        f"{FILE} has sets for {counted(len(ids), 'unlabelled sample')}, of mean size {size:.2f}."
    )
    remarks = [remark, warning] if warning else [remark]
    extras = Extras({"backlog": {"samples": len(ids), "set_size": size}}, remarks, [section])
    return replace(result, extras=extras + result.extras)


def picking_warning(picked: int, unlabelled: int, alpha: float) -> str | None:
    """Bound the coverage of what is left after samples were `picked` by hand for labelling.

    The draw that calibrates is from both kinds. At worst, all misses fall on those that are left.
    """
    loss = alpha * picked / unlabelled
    if loss < NOTABLE_LOSS:
        return None
    return (
        f"Warning: {FILE} lacks the {counted(picked, 'sample')} with a label from outside the "
        "random draw. The guarantee is for them and the unlabelled ones together. If they were the "
        f"easy ones, coverage in {FILE} can be as low as {max(1 - alpha - loss, 0):.1%}. To avoid "
        "that, move them from the target to the source."
    )


def _in_order(ids: np.ndarray, chunks: list[tuple[np.ndarray, Ranks]]) -> Ranks:
    places = {name: at for at, name in enumerate(np.concatenate([own for own, _ in chunks]))}
    return Ranks.joined(own for _, own in chunks).take(np.array([places[name] for name in ids]))
