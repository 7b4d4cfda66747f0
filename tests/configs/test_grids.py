"""The shipped grids give each method the settings that were published for it."""

import pytest

from tune.comparison.grid import read_grid
from tune.comparison.plan import make_plan

SKIN_TASKS = {"vidir→rosendahl", "HAM10000→UDA"}


def entries(grid):
    return make_plan(read_grid(grid, ""), {"data.root": "data"}).entries


@pytest.mark.parametrize("grid", ["five-tasks", "set-control"])
def test_cpjdot_alone_takes_the_skin_weights_and_only_on_skin_tasks(grid):
    assert SKIN_TASKS & {entry.task for entry in entries(grid)}
    for entry in entries(grid):
        method = entry.settings.method
        if method.name.startswith("cpjdot"):
            own = type(method)()
            skin = method.name == "cpjdot" and entry.task in SKIN_TASKS
            expected = (1, 1) if skin else (own.lambda_a, own.lambda_cls)
            assert (method.lambda_a, method.lambda_cls) == expected


@pytest.mark.parametrize("grid", ["office-home-1shot", "office-home-3shot", "skin-lesions"])
def test_the_papers_bottlenecks_are_affine(grid):
    assert {entry.settings.model.affine_bottleneck for entry in entries(grid)} == {True}


@pytest.mark.parametrize("grid", ["paper-trial", "paper-trial-frozen"])
def test_the_papers_trial_has_both_readings_under_each_tasks_published_weights(grid):
    readings = {
        (entry.task, method.lambda_a, method.lambda_cls, method.lambda_shots)
        for entry in entries(grid)
        if (method := entry.settings.method).name == "cpjdot"
    }
    published = [("vidir→rosendahl", 1, 1), ("webcam→amazon", 0.01, 2)]
    assert readings == {(*weights, shots) for weights in published for shots in (0, 1)}


def test_set_control_on_skin_starts_from_a_model_of_the_frozen_trial():
    [plain] = [entry for entry in entries("skin-control") if entry.method == "no control"]
    assert plain.settings in [entry.settings for entry in entries("paper-trial-frozen")]
