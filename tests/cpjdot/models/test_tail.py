"""Blocks are found in any kind of network, and starting from activations changes nothing."""

import copy

import numpy as np
import pytest
import timm
import torch
from torch import nn
from torchvision.models import densenet, resnet
from transformers import Dinov2Config, Dinov2Model

from cpjdot.errors import InputError
from cpjdot.models.activations import Activations
from cpjdot.models.backbones import Backbone
from cpjdot.models.blocks import Layered, find_blocks, summarize_block, watching
from cpjdot.models.hub import Pooled
from cpjdot.models.tail import Tail
from cpjdot.settings.model import ModelSettings
from tests import photos

SIDE = 32
SMALL = {"img_size": SIDE, "patch_size": 8, "embed_dim": 16, "depth": 4, "num_heads": 2}


def dinov2():
    sizes = {"hidden_size": 16, "num_hidden_layers": 4, "num_attention_heads": 2, "patch_size": 8}
    return Pooled(Dinov2Model(Dinov2Config(**sizes, image_size=64)), SIDE)


def convnext():
    sizes = {"depths": (1, 1, 2, 1), "dims": (8, 8, 8, 8), "ls_init_value": 1}
    return timm.create_model("convnext_atto", num_classes=0, **sizes)


# Each network's maker, its number of blocks, and whether it does without some of its tokens.
NETWORKS = {
    "transformers": (dinov2, 4, True),
    "timm": (lambda: timm.models.VisionTransformer(num_classes=0, **SMALL), 4, True),
    "rotary": (lambda: timm.models.Eva(num_classes=0, use_rot_pos_emb=True, **SMALL), 4, False),
    "resnet": (lambda: resnet.ResNet(resnet.BasicBlock, [1, 1, 1, 1], 4), 4, False),
    "convnext": (convnext, 5, False),
}


def frozen(network):
    return Backbone(network, freeze_batch_norm=False).eval().requires_grad_(False)


@pytest.mark.parametrize("name", NETWORKS)
def test_tuning_from_activations_equals_tuning_through_the_whole_network(name):
    make, blocks, drops_tokens = NETWORKS[name]
    torch.manual_seed(0)
    backbone, images = frozen(make()), torch.randn(3, 3, SIDE, SIDE)
    assert len(find_blocks(backbone, SIDE)) == blocks
    whole, before = copy.deepcopy(backbone).requires_grad_(True), backbone(images)
    tail = copy.deepcopy(Tail(backbone, 2, SIDE)).train()  # as a method's average is a copy
    assert tail.drops_tokens == drops_tokens
    assert tail.state_dict().keys() == backbone.state_dict().keys()

    direction = torch.randn_like(before)
    (whole(images) * direction).sum().backward()
    (tail(tail.front(images)) * direction).sum().backward()
    tuned = {key: weight for key, weight in tail.named_parameters() if weight.requires_grad}
    assert 0 < len(tuned) < len(list(whole.parameters()))
    for key, weight in tuned.items():
        torch.testing.assert_close(weight.grad, whole.get_parameter(key).grad, atol=1e-4, rtol=1e-3)

    changed = {key: own + 0.05 * own.is_floating_point() for key, own in tail.tuned_state().items()}
    Tail(backbone, 2, SIDE).load_tuned(changed)
    assert torch.equal(backbone(images), before)  # the frozen backbone keeps its own last blocks
    whole.load_state_dict(tail.load_tuned(changed).state_dict())
    for inputs in (images, tail.front(images)):
        torch.testing.assert_close(tail(inputs), whole(images), atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("make", [photos.tiny, lambda: densenet.DenseNet(4, (3,), 4, 2, 0, 2)])
def test_a_network_that_cannot_start_from_its_last_blocks_is_refused(make):
    with pytest.raises(InputError, match="cannot be tuned alone"):
        Tail(frozen(make()), 1, SIDE)


class TokensFirst(nn.Module):
    """Torch's own layers, and the first CLIP's, take [tokens, images, width]."""

    def __init__(self):
        super().__init__()
        self.blocks = nn.Sequential(*(nn.TransformerEncoderLayer(4, 1, 8) for _ in range(3)))

    def forward(self, images):
        return self.blocks(images[:, :, 0, :4].transpose(0, 1)).mean(0)


def test_a_network_whose_blocks_put_the_tokens_first_gives_its_features_alone():
    backbone, images = frozen(TokensFirst()), torch.randn(2, 3, SIDE, SIDE)
    layered = Layered(backbone, ModelSettings(layers=2, image_size=SIDE))
    assert torch.equal(layered(images), backbone(images))


def test_a_copy_that_was_made_during_a_watch_keeps_no_activations():
    with watching([layer := nn.Identity()]) as calls:
        copied = copy.deepcopy(layer)
    copied(torch.zeros(1))
    assert not calls


def test_layers_are_the_librarys_own_hidden_states():
    backbone, images = frozen(dinov2()), torch.randn(2, 3, SIDE, SIDE)
    features, layers = Layered(backbone, ModelSettings(layers=2, image_size=SIDE)).apart(images)
    states = backbone.network.model(images, output_hidden_states=True).hidden_states
    tokens = [nn.functional.layer_norm(states[block], (16,)) for block in (2, 4)]
    expected = torch.cat([part for own in tokens for part in (own[:, 0], own[:, 1:].mean(1))], 1)
    torch.testing.assert_close(layers, expected)
    assert torch.equal(features, backbone(images))


def test_a_map_is_summed_up_wherever_its_channels_are():
    first = torch.tensor([[[1.0, 3.0], [1.0, 3.0]], [[5.0, 5.0], [5.0, 5.0]], [[0, 0], [4, 4]]])
    for output in (first[None], first[None].permute(0, 2, 3, 1)):
        assert summarize_block(output)[0].tolist() == pytest.approx([2, 5, 2, 1, 0, 2], abs=1e-3)


def test_the_cache_stops_at_its_bound_and_changes_no_value(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("CPJDOT_CACHE", str(tmp_path / "cache"))
    images = list(photos.write_photos(tmp_path, 30).paths)
    changes = {"model__backbone": photos.BLOCKS, "model__tuned_blocks": 1, "model__image_size": 200}
    settings = photos.photo_settings(**changes, train__activation_cache_mb=1)
    first, again = (Activations(settings, None, torch.device("cpu")).of(images) for _ in range(2))
    sizes = [path.stat().st_size for path in (tmp_path / "cache").rglob("*.safetensors")]
    assert first.numel() * 2 > 2e6 and 0.8e6 < sum(sizes) < 1.01e6
    assert "cache of activations" in caplog.text
    np.testing.assert_allclose(first, again, rtol=2e-3, atol=1e-4)
