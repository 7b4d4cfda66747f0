from dataclasses import replace

import numpy as np
import pytest
from torch import nn
from torch.testing import assert_close

from cpjdot.errors import InputError
from cpjdot.feeds.feed import Draw
from cpjdot.methods import METHODS
from cpjdot.settings.by_input import input_defaults
from tests.cpjdot.methods.baselines.formulas import ce, p, supervised
from tests.cpjdot.methods.stepping import losses_at, prepared, small_settings
from tests.cpjdot.methods.transcribed import assert_follows
from tests.synthetic import blob_task


@pytest.mark.parametrize("name", ["source", "st"])
def test_the_supervised_steps_follow_the_formulas(name):
    def transcription(method, batches, step):
        source = batches["source"]
        on_source = {"source": ce(p(method.network, source.inputs), source.labels).mean()}
        yield supervised(method.network, batches) if name == "st" else on_source

    assert_follows(*prepared(name), transcription, range(2))


@pytest.mark.parametrize(
    ("name", "shots", "pool", "views"),
    [
        ("source", None, None, ""),
        ("st", 12, None, ""),
        ("conftr", 12, None, ""),
        ("deepjdot", 12, 16, "weak"),
        ("jumbot", 12, 16, "weak"),
        ("decota", 16, 16, "weak"),
        ("mme", 12, 32, "weak"),
        ("cdac", 12, 32, "weak strong strong"),
        ("proml", 12, 32, "weak strong"),
        ("eftl", 16, 32, "weak strong"),
        ("idmne", 16, 32, "weak strong"),
    ],
)
def test_the_batches_of_a_step(name, shots, pool, views):
    expected = [
        Draw("source", 16, balanced=True),
        Draw("labeled", shots),
        Draw("unlabeled", pool, tuple(views.split())),
    ]
    method, _ = prepared(name, changes={"train.batch_size": 16})
    assert list(method.draws().values()) == [draw for draw in expected if draw.size]


@pytest.mark.parametrize("head", ["cosine", "linear"])
@pytest.mark.parametrize("name", ["mme", "cdac", "proml", "deepjdot", "jumbot", "conftr"])
def test_the_network_and_the_supervised_terms_are_those_of_st(name, head):
    expected = losses_at(prepared("st", head=head)[0], 0)
    losses = losses_at(prepared(name, head=head)[0], 0)
    assert_close({term: losses[term] for term in expected}, expected)


def test_auto_is_the_published_value_on_images_and_another_on_features():
    options = small_settings("cdac").method
    assert options.warmup_fraction == "auto"
    assert input_defaults(options, images=True)["warmup_fraction"] == 0
    assert prepared("cdac")[0].options.warmup_fraction == 0.25


def test_a_given_value_is_checked_and_kept():
    assert prepared("cdac", warmup_fraction=0.1)[0].options.warmup_fraction == 0.1
    with pytest.raises(InputError, match=r"method\.warmup_fraction cannot be 2: .* less than 1"):
        small_settings("cdac", warmup_fraction=2)


def pooled_colours():
    return nn.Sequential(nn.Conv2d(3, 4, 1), nn.AdaptiveAvgPool2d(1), nn.Flatten())


@pytest.mark.parametrize(
    ("name", "layers", "head", "bias"),
    [
        ("source", [nn.Linear, nn.ReLU], "cosine", False),
        ("st", [nn.Linear, nn.ReLU], "cosine", False),
        ("jumbot", [nn.Linear, nn.ReLU], "linear", True),
        ("mme", [nn.Linear], "cosine", False),
        ("eftl", [nn.Linear], "cosine", True),
        ("cdac", [], "cosine", False),
    ],
)
def test_the_network_on_images_loses_its_relu_only_on_request(name, layers, head, bias):
    on_features, _ = prepared(name, changes={"model.affine_bottleneck": True})
    assert [type(layer) for layer in on_features.network.hidden] == [nn.Linear, nn.ReLU]

    task = blob_task()
    paths = np.full(len(task.source), "never opened.png", dtype=object)
    task = replace(task, source=replace(task.source, features=None, paths=paths))
    model = {"backbone": f"{__name__}:pooled_colours", "weights": "none", "image_size": 8}
    for request, expected in [({}, layers), ({"affine_bottleneck": True}, layers[:1])]:
        settings = small_settings(name, {"model": model | request})
        network = METHODS[name](settings.method, settings, task, on_features.feed).network
        assert [type(layer) for layer in network.hidden] == expected
        assert (network.architecture.head, network.head.bias is not None) == (head, bias)
