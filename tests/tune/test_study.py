"""The real stored study, driven by a formula in place of training."""

import errno
import math

import pytest

from cpjdot.errors import InputError
from cpjdot.settings import Settings
from tests.tune.harness import course
from tune.importance import importances
from tune.space import Choices, Range, Space
from tune.strategy import Strategy
from tune.study import Study

SETTINGS = Settings().override({"train.learning_rate": 0.01, "train.reports": 6})
SPACE = Space(
    "test", {"train.learning_rate": Range(1e-4, 1.0, log=True), "train.momentum": Range(0.0, 0.95)}
)


def open_study(folder, space=SPACE, settings=SETTINGS, **options):
    folder.mkdir(exist_ok=True)
    return Study(folder / "study.jsonl", space, settings, Strategy(settings.seed, **options))


def report(study, trial, index):
    size = 1 / index + abs(math.log10(trial.parameters["train.learning_rate"]) + 1.5)
    record = {"step": index, "validation/set_size": size, "validation/conflict_rate": 1 / size}
    study.report(trial.number, index, record, last=index == 6)
    return study.trial(trial.number).finished


def run(study, trials):
    while sum(trial.finished for trial in study.trials()) < trials and (trial := study.start()):
        next(index for index in range(1, 7) if report(study, trial, index))
    return study.trials()


def test_the_first_trial_is_the_tasks_own_and_weak_ones_are_stored_as_pruned(tmp_path):
    trials = run(open_study(tmp_path), 12)
    assert trials[0].parameters == {"train.learning_rate": 0.01, "train.momentum": 0.9}
    assert [trial.state for trial in trials[:4]] == ["COMPLETE"] * 4
    assert {len(trial.history) for trial in trials if trial.state == "PRUNED"} == {2}
    unpruned = run(open_study(tmp_path / "unpruned", prune=False), 12)
    assert {trial.state for trial in unpruned} == {"COMPLETE"}


def test_a_cut_at_any_point_of_the_file_changes_no_suggestion_and_no_pruning(tmp_path):
    run(open_study(tmp_path), 10)
    content = (tmp_path / "study.jsonl").read_bytes()
    line_ends = [at + 1 for at, byte in enumerate(content) if byte == ord("\n")]
    # Every line of the first and the last trials, and the middle of some lines.
    for cut in [0, *line_ends[:8], *line_ends[-24:], *(end - 9 for end in line_ends[::40])]:
        folder = tmp_path / str(cut)
        folder.mkdir()
        (folder / "study.jsonl").write_bytes(content[:cut])
        run(open_study(folder), 10)
        assert course(folder) == course(tmp_path), cut


def test_an_extended_study_draws_new_points(tmp_path):
    run(open_study(tmp_path), 3)
    trials = run(open_study(tmp_path), 6)
    assert len({trial.parameters["train.learning_rate"] for trial in trials}) == 6


def test_a_finite_space_is_tried_once_and_then_ends(tmp_path):
    rates = Choices((0.001, 0.01, 0.1, 1.0))
    space = Space("few", {"train.learning_rate": rates, "model.hidden": Range(127, 129)})
    trials = run(open_study(tmp_path, space), 20)
    assert len(trials) == len({tuple(trial.parameters.values()) for trial in trials}) == 12


def test_the_tasks_own_value_may_lie_outside_the_space(tmp_path):
    settings = SETTINGS.override({"train.learning_rate": 5.0})
    first, *others = run(open_study(tmp_path, settings=settings), 10)
    assert first.parameters["train.learning_rate"] == 5
    assert max(trial.parameters["train.learning_rate"] for trial in others) <= 1


def test_two_objectives_are_stored_and_never_pruned(tmp_path):
    space = Space("both", SPACE.parameters, ("set_size", "conflict_rate"))
    run(open_study(tmp_path, space), 10)
    for _, state, _, (size, rate), _ in course(tmp_path):
        assert (state, rate) == ("COMPLETE", 1 / size)


def test_an_undefined_objective_fails_the_trial(tmp_path):
    study = open_study(tmp_path)
    study.report(study.start().number, 1, {"step": 1, "validation/set_size": math.nan}, last=False)
    assert (study.trial(0).state, study.trial(0).cause[:13]) == ("FAIL", "DivergedError")


def test_importance_finds_the_setting_that_matters(tmp_path):
    study = open_study(tmp_path)
    assert importances(SPACE, run(study, 3), "set_size") == {}
    assert importances(SPACE, run(study, 40), "set_size")["train.learning_rate"] > 0.6


def test_a_damaged_study_is_refused(tmp_path):
    run(open_study(tmp_path), 1)
    path = tmp_path / "study.jsonl"
    path.write_bytes(path.read_bytes().replace(b"{", b"?", 3))
    with pytest.raises(InputError, match=r"study\.jsonl is damaged"):
        open_study(tmp_path)


def test_a_failed_write_names_the_file_and_loses_nothing_earlier(tmp_path):
    resource = pytest.importorskip("resource")
    study, path = open_study(tmp_path), tmp_path / "study.jsonl"
    run(study, 2)
    before, limits = course(tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (path.stat().st_size + 10, limits[1]))
    try:
        with pytest.raises(OSError, match=r"study\.jsonl") as raised:
            study.start()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert raised.value.errno == errno.EFBIG
    assert len(run(open_study(tmp_path), 3)) == 3
    assert course(tmp_path)[:2] == before
