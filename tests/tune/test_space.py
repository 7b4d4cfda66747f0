import subprocess
import sys

import optuna
import pytest
from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution

from cpjdot.errors import InputError
from cpjdot.settings import Settings
from tune.space import load_space, with_listed_backbone


@pytest.fixture
def load(tmp_path):
    def load(text, changes=None):
        (tmp_path / "space.yaml").write_text(text)
        return load_space(tmp_path / "space.yaml", Settings().override(changes or {}))

    return load


def test_the_setting_decides_between_whole_and_real_numbers(load):
    space = load("""
        objectives: [set_size, accuracy]
        parameters:
          method.lambda_cls: {low: 0, high: 2}
          method.lambda_a: {low: 1e-3, high: 1, log: true}
          train:
            steps: {low: 10, high: 20}
          model.standardize: {choices: [feature, global, feature]}
    """)
    assert space.distributions() == {
        "method.lambda_cls": FloatDistribution(0.0, 2.0),
        "method.lambda_a": FloatDistribution(0.001, 1.0, log=True),
        "train.steps": IntDistribution(10, 20),
        "model.standardize": CategoricalDistribution(["feature", "global"]),
    }
    assert space.directions == ["minimize", "maximize"]


def test_a_starting_point_outside_the_space_runs_unchanged_and_does_not_widen_it(load):
    own = {"method.lambda_c": 0.0, "model.standardize": "none", "train.steps": 15}
    space = load(
        """
        parameters:
          method.lambda_c: {low: 0.01, high: 1, log: true}
          model.standardize: {choices: [feature, global]}
          train.steps: {low: 10, high: 20}
        """,
        own,
    )
    settings = Settings().override(own)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0, n_startup_trials=1))
    point = space.starting_point(settings)
    study.enqueue_trial(point)
    first = study.ask(space.distributions(point))
    assert point == own
    assert settings.override(first.params) == settings
    study.tell(first, 0.0)
    for value in range(1, 6):
        trial = study.ask(space.distributions())
        assert all(trial.params[key] in domain for key, domain in space.parameters.items())
        study.tell(trial, value)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("method.lamda_a: {low: 0, high: 1}", "Did you mean method.lambda_a"),
        ("method.alpha: {low: 0, high: 0.5}", "method.alpha cannot be 0"),
        ("method.lambda_a: {low: 0, high: 1, log: true}", "low above 0"),
        ("method.lambda_a: {low: 2, high: 1}", "Make low the smaller"),
        ("method.lambda_a: {low: 1, high: 2, log: maybe}", "true or false"),
        ("method.lambda_a: {min: 0, max: 1}", "Write {low"),
        ("method.lambda_a: [0, 1]", "Write {low"),
        ("train.steps: {low: 1.5, high: 9}", "train.steps cannot be 1.5"),
        ("eval.score: {low: aps, high: hps}", "Give numbers"),
        ("eval.score: {choices: []}", "Give a list"),
        ("eval.score: {choices: [aps, best]}", "eval.score cannot be 'best'"),
        ("model.mean: {choices: [[0, 0, 0]]}", "cannot store"),
        ("eval.alpha: {low: 0.1, high: 0.2}", "giving up coverage"),
        ("data.shots: {low: 1, high: 5}", "same split"),
        ("method.name: {choices: [st]}, method.alpha: {choices: [0.1]}", "st has no setting"),
        ("", "no parameters"),
    ],
)
def test_a_mistake_names_the_file_and_the_remedy(load, entry, message):
    with pytest.raises(InputError, match=rf"space\.yaml: .*{message}"):
        load(f"parameters: {{{entry}}}")


@pytest.mark.parametrize(
    ("line", "message"),
    [("objectives: [coverage]", "objectives cannot be"), ("train.steps: 3", "under parameters")],
)
def test_only_known_keys_and_objectives_are_taken(load, line, message):
    with pytest.raises(InputError, match=message):
        load(f"{line}\nparameters: {{train.steps: {{low: 1, high: 2}}}}")


def test_each_frozen_backbone_opens_the_search_with_the_same_settings(load):
    text = "{model.backbone: {choices: [resnet34, resnet50]}, train.steps: {low: 1, high: 9}}"
    space, frozen = load(f"parameters: {text}"), Settings().override({"model.frozen": True})
    assert len(space.opening_points(Settings())) == 1
    assert space.opening_points(with_listed_backbone(frozen, space)) == [
        {"model.backbone": name, "train.steps": frozen.train.steps}
        for name in ("resnet34", "resnet50")
    ]
    chosen = with_listed_backbone(frozen.override({"model.backbone": "vgg11"}), space)
    assert space.frozen_backbones(chosen) == ("vgg11", "resnet34", "resnet50")


@pytest.mark.parametrize(
    "entry",
    [
        "model.crop_fraction: {low: 0.5, high: 1}",
        "model.batch_norm: {choices: [joint, frozen]}",
        "train.backbone_rate_factor: {low: 0.1, high: 1}",
    ],
)
def test_what_cannot_act_on_a_frozen_backbone_is_not_searched(load, entry):
    assert load(f"parameters: {{{entry}}}").parameters
    with pytest.raises(InputError, match="frozen backbone"):
        load(f"parameters: {{{entry}}}", {"model.frozen": True})


def test_spaces_and_tracking_import_nothing_heavy():
    code = (
        "import sys, tune.space, pipelines.tracking;"
        "sys.exit(bool({'optuna', 'mlflow', 'torch', 'ray'} & set(sys.modules)))"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
