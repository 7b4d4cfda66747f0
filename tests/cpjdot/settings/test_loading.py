import pytest

from cpjdot.errors import InputError
from cpjdot.settings import Settings
from cpjdot.settings.loading import (
    SHIPPED,
    dump_settings,
    load_settings,
    parse_assignments,
    read_yaml,
)
from tests.generated import write

CLEAN = "seed: 3\ntrain:\n  learning_rate: 0.001\n  steps: 10000\n  mixed_precision: false\n"


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace("0.001", "1e-3").replace("10000", "1E4"),
        CLEAN.replace("false", "no").replace("10000", "10_000").replace("3", "03"),
        CLEAN.replace("\n", " \t\r\n").encode("utf-16"),
        CLEAN.replace(" ", "\xa0").encode("utf-8-sig"),
        ("# Größe\n---\n" + CLEAN).encode("cp1252"),
        CLEAN.replace("train:\n", "").replace("  ", "train."),
    ],
)
def test_ordinary_yaml_gives_the_clean_result(tmp_path, content):
    expected = {"learning_rate": 0.001, "steps": 10000, "mixed_precision": False}
    settings = load_settings(write(tmp_path / "c.yaml", content))
    assert settings == Settings().override({"seed": 3, "train": expected})


def test_class_names_stay_text_there_and_back(tmp_path):
    names = ["no", "on", "007", "1:30", "2024-01-02", "1e3", "7", "é"]
    text = "data:\n  class_groups:\n    yes: [no, on, 007, '1:30', 2024-01-02, '1e3', 7, é]\n"
    settings = load_settings(write(tmp_path / "c.yaml", text))
    assert settings.data.class_groups == {"yes": names}
    assert load_settings(write(tmp_path / "d.yaml", dump_settings(settings))) == settings


ALIASES = "a0: &a0 [x]\n" + "".join(f"a{n}: &a{n} [*a{n - 1}, *a{n - 1}]\n" for n in range(1, 60))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("seed: 1\nseed: 2\n", "line 2: the key seed is given twice"),
        ("data: {shots: 1}\ndata.shots: 2\n", "gives data.shots twice"),
        ("data:\n\tshots: 1\n", "line 2.*Indent with spaces"),
        ('data:\n  root: "C:\\data"\n', "line 2.*single quotes"),
        ('data:\n  root: "C:\\temp"\n', "invisible character"),
        ("seed=1\n", "holds no settings"),
        ("data:\n  shot: 1\n", r"c.yaml: Unknown setting data.shot. Did you mean data.shots"),
        ("eval:\n  alpha: 0,1\n", "eval.alpha cannot be '0,1'"),
        ("seed: !!python/name:os.getcwd\n", "line 1: could not determine a constructor"),
        ("extends: c.yaml\n", "extends itself"),
        ("extends: ofice\n", "shipped tasks: auto, digits-mnist"),
        pytest.param("#" * 300_000, "larger than 256 kB", id="large"),
        pytest.param("seed: " + "[" * 5000, "20 levels deep", id="deep"),
        pytest.param(ALIASES, "more than 20,000 values", id="aliases"),
        ("seed: &loop [*loop]\n", "more than 20,000 values"),
    ],
)
def test_faulty_yaml_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        load_settings(write(tmp_path / "c.yaml", content))


def test_merge_keys(tmp_path):
    content = read_yaml(write(tmp_path / "c.yaml", "a: &a {x: 1, y: 2}\nb: {<<: *a, y: 3}\n"))
    assert content["b"] == {"x": 1, "y": 3}


def test_assignments():
    texts = ["a=1e-3", "b = [x, 2]", "c=null", "d=no: #1", "data.root=[old] 1e3", "e=x=y"]
    values = {"a": 0.001, "b": ["x", 2], "c": None, "d": "no: #1", "e": "x=y"}
    assert parse_assignments(texts) == values | {"data.root": "[old] 1e3"}
    for text in ("seed", "seed=", "=1", "a=[1"):
        with pytest.raises(InputError, match="--set"):
            parse_assignments([text])


@pytest.mark.parametrize(("given", "missing"), [("source", "target"), ("target", "source")])
def test_one_domain_alone_is_refused(given, missing):
    with pytest.raises(InputError, match=f"Add --{missing}"):
        load_settings(None, {f"data.{given}": "mine.csv"})


def test_paths_start_where_they_were_written_and_survive_a_move(tmp_path, monkeypatch):
    config = write(tmp_path / "project/c.yaml", "data.source: a.csv\nmodel.weights: ../w.pt\n")
    monkeypatch.chdir(tmp_path)
    settings = load_settings("project/c.yaml", {"data.target": "b.csv"})
    assert settings.data.source == str(tmp_path / "project/a.csv")
    assert settings.data.target == str(tmp_path / "b.csv")
    assert settings.model.weights == str(tmp_path / "w.pt")

    saved = write(tmp_path / "run/settings.yaml", dump_settings(settings))
    monkeypatch.chdir(config.parent)
    assert load_settings(saved) == settings


def test_names_under_the_root_follow_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "home/Art").mkdir(parents=True)
    (tmp_path / "Art").mkdir()
    (tmp_path / "mine").mkdir()
    data = load_settings("office-home", {"data.root": "home", "data.target": "mine"}).data
    assert (data.root, data.source) == (str(tmp_path / "home"), "Art")
    assert data.target == str(tmp_path / "mine")


def test_extends_and_later_layers(tmp_path):
    config = write(tmp_path / "c.yaml", "extends: ham10000-uda\ndata.validation_fraction: 0.7\n")
    settings = load_settings(config, {"data.heldout_fraction": 0.2})
    assert settings.data.target.endswith("UDA")
    assert (settings.data.shots, settings.method.lambda_cls) == (10, 1)
    other = load_settings("ham10000-uda", {"method.name": "cpjdot-plus"})
    assert other.method == Settings().override({"method.name": "cpjdot-plus"}).method


@pytest.mark.parametrize("name", sorted(path.stem for path in (SHIPPED / "tasks").glob("*.yaml")))
def test_shipped_tasks_survive_being_saved(tmp_path, name):
    settings = load_settings(name, {"data.root": str(tmp_path)})
    assert load_settings(write(tmp_path / "run/saved.yaml", dump_settings(settings))) == settings


@pytest.mark.parametrize(
    ("name", "backbone", "weights"),
    [("office-home", "resnet34", (0.01, 2, 0.01)), ("ham10000-sonic", "resnet18", (1, 1, 0.01))],
)
def test_the_published_settings(name, backbone, weights):
    settings = load_settings(name)
    method, train = settings.method, settings.train
    assert (method.name, settings.model.backbone) == ("cpjdot", backbone)
    assert (method.lambda_a, method.lambda_cls, method.lambda_c) == weights
    assert (train.learning_rate, train.backbone_rate_factor, train.rate_decay) == (0.001, 1, 0)
    assert (train.steps, train.batch_size) == (10000, 65)


@pytest.mark.parametrize("section", ["data", "model", "train", "method", "eval"])
def test_a_value_in_place_of_a_section_is_refused(tmp_path, section):
    others = ["data.shots=2", "model.hidden=4", "train.steps=5", "method.name=st", "eval.alpha=0.2"]
    message = rf"{section} cannot be 3: it is a section.* such as {section}\."
    for texts in ([f"{section}=3", *others], [*others, f"{section}=3"]):
        with pytest.raises(InputError, match=message):
            load_settings(None, parse_assignments(texts))
    with pytest.raises(InputError, match=message):
        load_settings(write(tmp_path / "c.yaml", f"{section}: 3"), parse_assignments(others))
