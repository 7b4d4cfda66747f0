"""The target's own unlabelled samples get sets with the guarantee of new ones."""

from dataclasses import replace

import numpy as np
import pytest

from cpjdot.auto.backlog import rank_backlog
from cpjdot.auto.tuning import (
    ON_TABLES,
    TUNING_DEFAULTS,
    halves,
    tune_view,
    view_features,
    with_tuned,
)
from cpjdot.settings.loading import load_settings
from tests.synthetic import blob_task

SETTINGS = load_settings("auto", {"train.steps": 6, "method.transport": True})
TUNING = SETTINGS.override(TUNING_DEFAULTS | ON_TABLES | {"train.learning_rate": 0.05})
ROWS = 8


def below(task):
    chunks = rank_backlog(task, SETTINGS)
    return {name: own for ids, ranks in chunks for name, own in zip(ids, ranks.below, strict=True)}


@pytest.mark.parametrize("half", [0, 1])
def test_whichever_row_is_left_unlabelled_the_ranks_are_a_permutation(half):
    """That is the guarantee, for the whole procedure: each turn tunes and adapts from scratch."""
    task = blob_task(rows=30, shots=0, spread=0.4)
    rows, place = task.heldout.take(slice(ROWS)), (halves(task.unlabeled, 0) == half).argmax()
    ranks = []
    for new in np.eye(ROWS, dtype=bool):
        features = task.unlabeled.features.copy()
        features[place] = rows.features[new]
        pool = replace(task.unlabeled, features=features)
        own = replace(task, validation=rows.take(~new), unlabeled=pool)
        view = tune_view(TUNING, own)[1]
        own = with_tuned(own, {"tuned": view_features(view, SETTINGS, own, device="cpu")})
        ranks.append(below(own)[pool.ids[place]][rows.labels[new][0]])
    assert sorted(ranks) == list(range(ROWS))


def test_every_sample_gets_a_set_that_nothing_of_its_group_has_shaped():
    task = blob_task(rows=24, shots=0)
    groups = np.array([f"patient {row}" for row in range(24)], dtype=object)
    pool = replace(task.unlabeled, groups=np.array(["a", "b", "c", "d"] * 6, dtype=object))
    related = replace(task.heldout.without_labels(), groups=groups)
    task = replace(task, validation=replace(task.validation, groups=groups))
    task = replace(task, unlabeled=pool, related=related)
    found = below(task)
    assert sorted(found) == sorted([*pool.ids, *related.ids])

    def with_other_first_row(part):
        samples = task.part(part)
        first = np.arange(len(samples)) == 0
        changed = replace(samples, features=samples.features + first[:, None])
        return below(replace(task, **{part: changed}))

    for part, relatives in (("validation", related.ids[:1]), ("unlabeled", pool.ids[4::4])):
        other = with_other_first_row(part)
        assert all(np.array_equal(found[name], other[name]) for name in relatives)
        assert not all(np.array_equal(found[name], other[name]) for name in found)
