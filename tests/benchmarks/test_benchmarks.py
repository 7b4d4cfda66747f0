"""The benchmarks run, and their arithmetic is right. No test here depends on a real time."""

import numpy as np
import pytest

from cpjdot.data.load import load_task
from cpjdot.settings.loading import load_settings
from tests.benchmarks import growth, measure
from tests.benchmarks.conflict_floor import conflict_floor
from tests.benchmarks.measure import Bench, Usage, faster, overhead, race, run_module
from tests.benchmarks.solver import fastest_pot, relative_error, sinkhorn_rows, training_problems
from tests.benchmarks.steps import resnet_step_rows

QUICK = Bench(quick=True)


def test_a_missed_target_is_printed_as_missed():
    assert faster("w", 1, "peer", 7, 7).markdown().endswith("| 7.00× faster | ≥ 7× | met |")
    assert faster("w", 1, "peer", 6.9, 7).markdown().endswith("| **missed** |")
    assert overhead("w", 3, "floor", 2, 1.5).met
    assert overhead("w", 0.0031, "floor", 0.002, 1.5).markdown() == (
        "| w | 3.1 ms | floor: 2 ms | 1.55× its time | ≤ 1.5× | **missed** |"
    )


def test_a_race_adds_up_each_piece_at_its_fastest_round(monkeypatch):
    clock = []
    monkeypatch.setattr(measure, "_now", lambda: sum(clock))

    def contender(*rounds):
        rounds = iter(rounds)
        return lambda: map(clock.append, next(rounds))

    times = race({"a": contender([1, 9], [7, 2]), "b": contender([50], [40])}, rounds=2)
    assert times == {"a": 3, "b": 40}
    assert clock == [1, 50, 9, 7, 40, 2]


def test_peak_memory_is_that_of_the_command_rather_than_of_this_process():
    small = run_module("timeit", "-n1", "-r1", "pass").peak_bytes
    large = run_module("timeit", "-n1", "-r1", "b'x' * 10**8").peak_bytes
    assert small < 5e7 and 0.9e8 < large - small < 1.1e8


def test_pot_is_given_the_loosest_tolerance_that_is_accurate():
    (problem,), (reference,) = training_problems(QUICK, 65)
    pot = fastest_pot(QUICK, 65)
    looser = pot._replace(tolerance=pot.tolerance * 10**0.25)
    errors = [relative_error(p.plan(p.converted(problem)), reference) for p in (pot, looser)]
    assert errors[0] <= 1e-4 < errors[1]


def test_the_solver_and_step_rows_run():
    rows = [*sinkhorn_rows(QUICK), *resnet_step_rows(QUICK)]
    assert [row.met is not None for row in rows] == [True, True, False]


@pytest.mark.parametrize(("power", "met"), [(1, True), (1.2, False)])
def test_a_long_start_up_does_not_hide_growth(power, met):
    row = growth.growth_row("w", lambda size: Usage(100 + 2 * (size / 1000) ** power, 1), 1, 1000)
    assert row.met == met


def test_the_generated_tables_make_a_task(tmp_path):
    task = load_task(load_settings(None, growth.write_domains(tmp_path, 600)))
    assert task.source.features.shape == (1000, growth.WIDTH) and len(task.unlabeled) == 600


@pytest.mark.parametrize(("alpha", "floor"), [(0.05, 0.6), (0.1, 0.2), (0.2, 0)])
def test_the_conflict_floor_by_hand(alpha, floor):
    # Without a miss, two rows at each end can be decided. One miss adds the four of rows 2 to 5.
    in_first_group = np.array([0, 0, 1, 0, 0, 0, 1, 0, 1, 1], dtype=bool)
    assert conflict_floor(np.arange(10), in_first_group, alpha) == pytest.approx(floor)
