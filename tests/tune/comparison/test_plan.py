import re

import pytest

from cpjdot.errors import InputError
from tune.comparison.folder import ComparisonFolder, claim_folder
from tune.comparison.grid import read_grid
from tune.comparison.jobs import OBJECTIVE, JobRecord, due_jobs, reported_jobs
from tune.comparison.plan import SEARCH_SEED, make_plan

GRID = """
settings: {train.steps: 50}
methods: [st, cpjdot]
variants:
  no size term: {method.name: cpjdot, method.lambda_c: 0}
reference: cpjdot
spaces: {cpjdot: space.yaml}
tasks:
  built in: digits-mnist
  own: {data.source: a.csv, data.target: b.csv, train.steps: 70}
"""
SPACE = "parameters: {method.lambda_cls: {low: 0, high: 4}, method.lambda_c: {low: 1, high: 2}}"


@pytest.fixture
def plan_of(tmp_path):
    (tmp_path / "space.yaml").write_text(SPACE)

    def plan_of(text=GRID, changes=None, **options):
        (tmp_path / "grid.yaml").write_text(text)
        return make_plan(read_grid(str(tmp_path / "grid.yaml"), "task"), changes or {}, **options)

    return plan_of


def settings_of(plan):
    return {(entry.task, entry.method): entry.settings for entry in plan.entries}


def test_layers_of_settings(plan_of, tmp_path):
    plan = plan_of(changes={"method.lambda_c": 0.5, "seed": 10}, seeds=3)
    settings = settings_of(plan)
    assert plan.methods == ("st", "cpjdot", "no size term")
    assert (plan.reference, list(plan.seeds)) == ("cpjdot", [10, 11, 12])
    assert settings["built in", "st"].train.steps == 50
    assert settings["own", "st"].train.steps == 70
    assert settings["own", "st"].data.source == str(tmp_path / "a.csv")
    assert settings["own", "cpjdot"].method.lambda_c == 0.5
    assert settings["own", "no size term"].method.lambda_c == 0
    assert {each.data.heldout_seed for each in settings.values()} == {0}
    assert plan_of(methods=["source", "st"]).reference == "st"


@pytest.mark.parametrize(
    ("grid", "tasks", "shots"),
    [("office-home-1shot", 12, {1}), ("office-home-3shot", 12, {3}), ("skin-lesions", 5, {10})],
)
def test_the_papers_grids_need_only_a_folder(grid, tasks, shots, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plan = make_plan(read_grid(grid, ""), {"data.root": "downloads"})
    data = [settings.data for settings in plan.tasks.values()]
    assert len({(each.source, each.target) for each in data}) == tasks
    assert {each.shots for each in data} == shots
    assert {each.root for each in data} == {str(tmp_path / "downloads")}
    assert (len(plan.methods), len(plan.seeds)) == (13, 10)
    published = {e.settings.method.lambda_a for e in plan.entries if e.method == "cpjdot"}
    assert published == {1 if grid == "skin-lesions" else 0.01}
    rates = {e.method: e.settings.train for e in plan.entries}
    assert (rates["mme"].learning_rate, rates["mme"].backbone_rate_factor) == (0.01, 0.1)
    assert (rates["cpjdot"].learning_rate, rates["cpjdot"].backbone_rate_factor) == (0.001, 1)


def test_every_method_can_be_searched_on_the_five_tasks():
    plan = make_plan(read_grid("five-tasks", ""), {"data.root": "features"}, trials=2)
    assert len(plan.entries) == 5 * 13
    assert all(entry.space for entry in plan.entries)
    assert {entry.settings.eval.alphas for entry in plan.entries} == {(0.1, 0.05)}


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (GRID + "sedes: 3", {}, "unknown key sedes"),
        (GRID + "  third: [a]", {}, "Give each task as"),
        (GRID + "  third: {eval.alpha: 0.2}", {}, "cannot share a table"),
        (GRID + "  third: {train.step: 5}", {}, "Task third: Unknown setting"),
        (GRID.replace("method.lambda_c", "data.shots"), {}, "all methods must share"),
        (GRID.replace("method.name: cpjdot, ", ""), {}, "names no method"),
        (GRID.replace("no size term", "a, b"), {}, "Leave out commas"),
        (GRID, {"methods": ["sst"]}, "Unknown method 'sst'"),
        (GRID, {"reference": "mme"}, "mme is not compared"),
        (GRID, {"changes": {"method.name": "st"}}, "--methods"),
        (GRID, {"changes": {"method.lamda_a": 1}}, "Did you mean method.lambda_a"),
        (GRID, {"changes": {"data.source": "c.csv"}}, "names the data of each task"),
    ],
)
def test_mistakes(plan_of, text, options, message):
    with pytest.raises(InputError, match=re.escape(message)):
        plan_of(text, **options)


def search(plan, entry, objective, records):
    """Run an entry's search with a made-up objective, and return the runs that then fall due."""

    def stored(job):
        return records.get(job.name)

    while (jobs := due_jobs(plan, entry, stored))[0].is_trial:
        (trial,) = jobs
        size = objective(trial.settings())
        failure = "diverged" if size is None else None
        records[trial.name] = JobRecord(trial.point, [{OBJECTIVE: size}], failure=failure)
    assert jobs == reported_jobs(plan, entry, stored)
    return jobs


def test_a_search_spends_its_budget_and_reports_its_best_point(plan_of):
    def objective(settings):
        assert settings.seed == SEARCH_SEED
        assert settings.method.lambda_c == 0
        return None if not records else abs(settings.method.lambda_cls - 1)

    records = {}
    plan = plan_of(trials=7, seeds=2, methods=["no size term"])
    runs = search(plan, plan.entries[0], objective, records)
    assert len(records) == 7
    assert records["trial-0"].point == {}
    assert [run.settings().seed for run in runs] == [0, 1]
    sizes = [record.history[0][OBJECTIVE] for record in records.values() if not record.failure]
    assert abs(runs[0].settings().method.lambda_cls - 1) == min(sizes)

    at_once, records = records, {}
    for trials in (3, 7):
        plan = plan_of(trials=trials, methods=["no size term"])
        search(plan, plan.entries[0], objective, records)
    assert records == at_once


def test_a_folder_takes_additions_and_refuses_changes(plan_of, tmp_path):
    out, searched = tmp_path / "out", {"methods": ["cpjdot", "no size term"], "trials": 2}
    with claim_folder(out, plan_of(methods=["st", "cpjdot"])) as folder:
        folder.bind_data("own", {0: "abc"})
        folder.save_manifest()
        with pytest.raises(InputError, match="Another job"), claim_folder(out, plan_of()):
            pass
    extended = ComparisonFolder(out, plan_of(seeds=9, changes={"seed": 3}, **searched))
    extended.bind_data("own", {0: "abc", 1: "def"})
    extended.save_manifest()
    (tmp_path / "space.yaml").write_text(SPACE.replace("high: 4", "high: 5"))
    with pytest.raises(InputError, match="changed search space of cpjdot"):
        ComparisonFolder(out, plan_of(**searched))
    with pytest.raises(InputError, match="changed data of own"):
        extended.bind_data("own", {0: "xyz"})
    with pytest.raises(InputError, match=r"train\.steps was 50 and is now 9"):
        ComparisonFolder(out, plan_of(methods=["source"], changes={"train.steps": 9}))
    with pytest.raises(InputError, match=r"cpjdot on built in: method\.alpha was 0\.1"):
        ComparisonFolder(out, plan_of(changes={"method.alpha": 0.3}))
    with pytest.raises(InputError, match="has no task other"):
        ComparisonFolder(out, plan_of("tasks: {other: mnist-digits}"))
    with pytest.raises(InputError, match="of another job"):
        ComparisonFolder(tmp_path, plan_of())


def test_a_folder_knows_a_weights_file_by_its_content(plan_of, tmp_path):
    def opened(name, content):
        (tmp_path / name).write_text(content)
        plan = plan_of(methods=["st"], changes={"model.weights": str(tmp_path / name)})
        return ComparisonFolder(tmp_path / "out", plan)

    opened("one", "x").save_manifest()
    opened("copy", "x")
    with pytest.raises(InputError, match=r"model\.weights was a file"):
        opened("one", "other")


def test_the_papers_evaluation_comes_last_on_request_and_needs_held_out_rows():
    def scores(config, **request):
        return make_plan(read_grid(config, "task"), {}, **request).scores

    assert scores(None) == ("aps", "hps")
    assert scores(None, paper_evaluation=True) == scores("paper-trial") == ("aps", "hps", "paper")
    with pytest.raises(InputError, match="--config auto holds none out"):
        scores("auto", paper_evaluation=True)


def test_a_folder_keeps_the_skin_weights_that_it_began_with():
    def skin(**options):
        plan = make_plan(read_grid("five-tasks", ""), {}, methods=["cpjdot"], **options)
        return plan.entries[-1].settings

    begun = skin().flat() | {"method.lambda_a": 0.01, "method.lambda_cls": 2.0}
    assert skin().method.lambda_a == 1
    assert skin(manifest={"settings of cpjdot on vidir→rosendahl": begun}).flat() == begun
