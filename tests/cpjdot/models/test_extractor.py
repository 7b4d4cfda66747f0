import numpy as np
import pytest
import torch
from scipy.stats import kstest
from torch import nn

from cpjdot.models import extractor
from cpjdot.models.backbones import Backbone
from cpjdot.models.extractor import Extractor
from cpjdot.models.inference import outputs
from cpjdot.predictor import Predictor
from cpjdot.predictor.encoder import FeatureUniform
from tests.deployed import deploy
from tests.photos import TINY, embedded, photo_settings, photo_task, tiny, with_blocks

HALF = photo_settings(model__precision="half", model__frozen=True)


class Shortcut(nn.Sequential):
    """Reads its convolution's output twice, so that folding would be wrong."""

    def forward(self, images):
        return self[1](convolved := self[0](images)) + convolved


@pytest.fixture(scope="module")
def task(tmp_path_factory):
    return photo_task(tmp_path_factory.mktemp("photos"))


@pytest.mark.parametrize(("bfloat16", "tolerance"), [(False, 1e-5), (True, 0.03)])
@pytest.mark.parametrize(("kind", "norms_left"), [(nn.Sequential, 0), (Shortcut, 1)])
def test_the_fast_form_is_the_same_function(
    task, monkeypatch, kind, norms_left, bfloat16, tolerance
):
    monkeypatch.setattr(extractor, "uses_bfloat16", lambda *_: bfloat16)
    backbone = Backbone(kind(*tiny()), freeze_batch_norm=False).eval().requires_grad_(False)
    backbone.network[1].running_mean += 0.5
    fast = Extractor(backbone, HALF.model, "cpu")
    [(features, _)] = fast.extract([task.heldout.paths])
    expected = outputs(backbone, fast.loader.scan(task.heldout.paths))
    np.testing.assert_allclose(features, expected, atol=tolerance)
    assert sum(isinstance(m, nn.BatchNorm2d) for m in fast.backbone.modules()) == norms_left


def test_inner_layers_get_bfloat16_only_when_it_is_asked_for(monkeypatch):
    monkeypatch.setattr(extractor, "uses_bfloat16", lambda *_: True)
    backbone = Backbone(with_blocks(), freeze_batch_norm=False).eval()

    def rounds(**changes):
        return Extractor(backbone, photo_settings(**changes).model, "cpu").half

    assert rounds() and not rounds(model__layers=2)
    assert rounds(model__layers=2, model__precision="half")


def test_inference_switches_tf32_off_and_back():
    def switches(_):
        return torch.tensor(
            [torch.backends.cudnn.allow_tf32, torch.backends.cuda.matmul.allow_tf32]
        )

    before = switches(None)
    assert before.any()
    assert not outputs(nn.Identity(), [None], switches).any()
    assert torch.equal(switches(None), before)


def test_u_is_uniform_in_each_class_and_bears_rounding():
    generator = np.random.default_rng(0)
    centres = generator.normal(size=(5, 1, 384))
    features = (centres + generator.normal(size=(5, 1000, 384))).astype(np.float32)
    uniform = FeatureUniform.fit(features.reshape(-1, 384), seed=0)
    assert max(kstest(uniform(rows)[:, 0], "uniform").statistic for rows in features) < 0.06
    rounded = features[0] + generator.normal(0, 0.02, features[0].shape).astype(np.float32)
    assert (uniform(rounded) - uniform(features[0])).abs().mean() < 0.03
    assert torch.equal(uniform(features[0, 7:8]), uniform(features[0])[7:8])


def test_a_half_precision_model_gives_nearly_the_same_sets_from_images_and_features(
    task, tmp_path, monkeypatch
):
    monkeypatch.setattr(extractor, "uses_bfloat16", lambda *_: True)
    monkeypatch.setenv("CPJDOT_CACHE", str(tmp_path / "cache"))
    task = embedded(task, HALF)
    deploy(HALF, task).save(tmp_path / "model")
    model = Predictor.load(tmp_path / "model", trust=TINY)
    from_images, from_features = map(model.predict, (task.heldout.paths, task.heldout.features))
    assert not np.array_equal(from_images.probabilities, from_features.probabilities)
    assert np.abs(from_images.p_values - from_features.p_values).mean() < 0.02
