"""Sets for the target's own unlabelled samples, with the guarantee that new samples have.

The saved model has adapted to these samples and not to the rows that calibrate it, so it does not
treat the two alike. Here the samples are cut in two by the names of their groups. Each half is
ranked by a model that adapted only to the other half, and to which it is therefore new. A sample
whose group has a label is ranked without any label of its half.

A search's trials may see the first half, and a trial's result bears on which of the others are run
and kept. So tuned views serve only the second half.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from cpjdot.auto.fit import Candidates, adapt, add_labels, scoring
from cpjdot.auto.model import SAMPLES_AT_ONCE, AutoModel
from cpjdot.auto.tuning import halves
from cpjdot.auto.views import named_inputs, side_by_side
from cpjdot.conformal.ranks import Ranks
from cpjdot.data.samples import Samples, Task
from cpjdot.settings import Settings
from cpjdot.settings.auto import AutoSettings


def rank_backlog(
    task: Task,
    settings: Settings,
    device: str | torch.device = "cpu",
) -> Iterator[tuple[np.ndarray, Ranks]]:
    """Yield the ids and ranks of every unlabelled target sample, a chunk at a time."""
    assert isinstance(settings.method, AutoSettings)
    seed = settings.seed
    for half in (0, 1):
        source = task.source if half else replace(task.source, tuned={})
        pool, training, calibrating = (
            own.take(halves(own, seed) != half)
            for own in (task.unlabeled, task.labeled, task.validation)
        )
        others = replace(task, source=source, unlabeled=pool, labeled=training)
        model = adapt([Candidates(others, [settings.method])], settings, device)
        with_all = add_labels(model, [task], settings).model
        with_others = None
        for samples in (task.unlabeled, task.related):
            if samples is None:
                continue
            mine, is_related = halves(samples, seed) == half, _has_labelled_group(samples, task)
            yield from _ranked(with_all, samples, mine & ~is_related, task, settings)
            if (mine & is_related).any():
                fewer = replace(others, validation=calibrating)
                with_others = with_others or add_labels(model, [fewer], settings).model
                yield from _ranked(with_others, samples, mine & is_related, task, settings)


def _has_labelled_group(samples: Samples, task: Task) -> np.ndarray:
    parts = [own.groups for own in (task.labeled, task.validation) if own.groups is not None]
    if samples.groups is None or not parts:
        return np.zeros(len(samples), dtype=bool)
    labelled = set(np.concatenate(parts))
    return np.array([group in labelled for group in samples.groups], dtype=bool)


def _ranked(
    model: AutoModel, samples: Samples, chosen: np.ndarray, task: Task, settings: Settings
) -> Iterator[tuple[np.ndarray, Ranks]]:
    rules = scoring(model, settings.eval, task.classes, task.class_groups, task.conflicts)
    rows = np.flatnonzero(chosen)
    for start in range(0, len(rows), SAMPLES_AT_ONCE):
        chunk = samples.take(rows[start : start + SAMPLES_AT_ONCE])
        inputs = named_inputs(chunk)
        yield chunk.ids, model.rank([side_by_side(inputs, v.inputs) for v in model.views], *rules)
