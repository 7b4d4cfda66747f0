import pytest
import safetensors.torch
import torch
from torch import nn
from torchvision import models

from cpjdot.errors import InputError
from cpjdot.feeds.image_loader import ImageLoader
from cpjdot.models.backbones import build_backbone, check_backbone, frozen_backbone, stored_backbone
from cpjdot.settings.model import ModelSettings
from cpjdot.training.loop import new_feed, predict_logits, prepare, run_steps, train
from tests.photos import TINY, photo_settings, photo_task, tiny

CPU = torch.device("cpu")
HERE = "tests.cpjdot.models.test_backbones"
IMAGES = torch.randn(2, 3, 32, 32, generator=torch.Generator().manual_seed(0))


def settings(backbone, weights="none"):
    return ModelSettings(backbone=backbone, weights=str(weights), image_size=32)


def switchable(pretrained):
    network = nn.Conv2d(3, 2, 1)
    nn.init.constant_(network.bias, 7 if pretrained else 0)
    return network


def flat():
    return nn.Flatten(0)


def failing():
    raise OSError("no such thing")


@pytest.fixture(scope="module")
def resnet(tmp_path_factory):
    """A whole classifier's file, and that network's pooled features of `IMAGES`."""
    network = models.resnet18().eval()
    file = tmp_path_factory.mktemp("weights") / "resnet18.pth"
    torch.save(network.state_dict(), file)
    return file, nn.Sequential(*list(network.children())[:-1])(IMAGES).flatten(1).detach()


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """Where ResNet-18's pretrained weights are downloaded from, instead of the internet."""
    monkeypatch.setenv("TORCH_HOME", str(tmp_path / "torch"))
    file = tmp_path / "mirrored.pth"
    monkeypatch.setattr(models.ResNet18_Weights.DEFAULT.value, "url", file.as_uri())
    return file


@pytest.mark.parametrize(
    ("name", "width"),
    [("squeezenet1_1", 512), ("mobilenet_v3_small", 1024)],
)
def test_each_kind_of_head_is_removed(name, width):
    backbone, found = frozen_backbone(settings(name))
    assert found == width
    assert backbone(IMAGES).shape == (2, width)


def test_a_classifiers_file_gives_its_pooled_features(resnet):
    file, features = resnet
    torch.testing.assert_close(frozen_backbone(settings("resnet18", file))[0](IMAGES), features)


def test_pretrained_weights_are_downloaded_once(resnet, mirror):
    file, features = resnet
    mirror.symlink_to(file)
    check_backbone(settings("resnet18", "pretrained"))
    mirror.unlink()
    backbone, _ = frozen_backbone(settings("resnet18", "pretrained"))
    torch.testing.assert_close(backbone(IMAGES), features)


@pytest.mark.parametrize("name", ["googlenet", "inception_v3"])
def test_pretrained_weights_may_hold_side_heads(name, monkeypatch):
    whole = models.get_model(name, init_weights=False, transform_input=True).eval()
    monkeypatch.setattr(models.WeightsEnum, "get_state_dict", lambda *_, **__: whole.state_dict())
    pretrained = ModelSettings(backbone=name, image_size=80)
    backbone, _ = build_backbone(pretrained)
    images = torch.randn(2, 3, 80, 80)
    torch.testing.assert_close(whole.fc(backbone.eval()(images)), whole(images))
    assert backbone.train()(images).shape == (2, whole.fc.in_features)
    stored_backbone(pretrained, None, backbone.state_dict())


@pytest.mark.parametrize(
    ("name", "side", "resized", "mean"),
    [
        ("resnet18", 224, 256, 0.485),
        ("inception_v3", 299, 342, 0.485),
        ("efficientnet_v2_l", 480, 480, 0.5),
    ],
)
def test_torchvisions_models_get_the_input_they_were_trained_on(name, side, resized, mean):
    loader = ImageLoader(ModelSettings(backbone=name), CPU)
    assert (loader.side, loader.resized_side, loader.settings.mean[0]) == (side, resized, mean)


def test_a_failed_download_says_how_to_give_a_file(mirror):
    with pytest.raises(InputError, match=r"mirrored\.pth by other means.*model\.weights=FILE"):
        build_backbone(settings("resnet18", "pretrained"))


def test_random_weights_follow_the_seed_unless_frozen():
    def features(build, seed):
        torch.manual_seed(seed)
        return build(settings(TINY))[0](IMAGES)

    assert torch.equal(features(build_backbone, 1), features(build_backbone, 1))
    assert not torch.equal(features(build_backbone, 1), features(build_backbone, 2))
    assert torch.equal(features(frozen_backbone, 1), features(frozen_backbone, 2))


@pytest.mark.parametrize(("weights", "bias"), [("pretrained", 7), ("none", 0)])
def test_a_factory_is_told_whether_to_load_its_weights(weights, bias):
    backbone, _ = build_backbone(settings(f"{HERE}:switchable", weights))
    assert backbone(torch.zeros(1, 3, 4, 4)).tolist() == [[bias, bias]]


@pytest.mark.parametrize(
    ("backbone", "message"),
    [
        ("resnet43", "no classifier named resnet43.*resnet34"),
        ("no_such_module:net", "Cannot import.*PYTHONPATH"),
        (f"{HERE}:absent", "has no function absent"),
        (f"{HERE}:failing", "raised OSError"),
        (f"{HERE}:flat", r"gave the shape \[3072\]"),
        ("fractions:Fraction", "returned a Fraction"),
    ],
)
def test_a_wrong_backbone_is_explained(backbone, message):
    with pytest.raises(InputError, match=message):
        check_backbone(settings(backbone))


def test_weight_files_load_in_their_usual_wrappings(tmp_path):
    network = tiny().eval()
    state = {k: v for k, v in network.state_dict().items() if "tracked" not in k}
    safetensors.torch.save_file(state, tmp_path / "a.safetensors")
    wrapped = {"epoch": 3, "state_dict": {f"module.{k}": v for k, v in state.items()}}
    torch.save(wrapped, tmp_path / "b.pt")
    for name in ("a.safetensors", "b.pt"):
        backbone, _ = frozen_backbone(settings(TINY, tmp_path / name))
        assert torch.equal(backbone(IMAGES), network(IMAGES).mean((2, 3)))


def test_weights_of_another_network_are_refused(tmp_path, resnet):
    with pytest.raises(InputError, match=r"do not fit.*6 missing, such as 0\.weight"):
        check_backbone(settings(TINY, resnet[0]))
    torch.save(tiny().state_dict() | {"0.bias": torch.zeros(1)}, tmp_path / "narrow.pt")
    with pytest.raises(InputError, match=r"1 of another shape, such as 0\.bias"):
        check_backbone(settings(TINY, tmp_path / "narrow.pt"))
    # A deeper ResNet has every tensor of a shallower one.
    deeper = torch.load(resnet[0]) | {"layer1.2.conv1.weight": torch.zeros(1)}
    torch.save(deeper, tmp_path / "deeper.pt")
    with pytest.raises(InputError, match=r"1 left over, such as layer1\.2"):
        check_backbone(settings("resnet18", tmp_path / "deeper.pt"))


def test_pickled_damaged_and_missing_files_are_refused(tmp_path):
    class TouchesAFile:
        def __reduce__(self):
            return (tmp_path / "touched").touch, ()

    torch.save({"0.weight": TouchesAFile()}, tmp_path / "pickled.pt")
    (tmp_path / "text.pt").write_text("not weights")
    for name, message in [("pickled", "pickled obj"), ("text", "damaged"), ("gone", "not a file")]:
        with pytest.raises(InputError, match=rf"{name}\.pt.*{message}"):
            check_backbone(settings(TINY, tmp_path / f"{name}.pt"))
    assert not (tmp_path / "touched").exists()


@pytest.fixture(scope="module")
def shifted(tmp_path_factory):
    """Two domains that differ by a constant."""
    return photo_task(tmp_path_factory.mktemp("photos"))


@pytest.mark.parametrize("name", ["st", "cpjdot", "cpjdot-plus"])
def test_joint_statistics_span_source_shots_and_pool(shifted, name):
    method, optimizer = prepare(photo_settings(method__name=name), shifted, CPU)
    passes = []
    method.network.backbone.register_forward_pre_hook(
        lambda module, inputs: passes.append(inputs[0]) if module.training else None
    )
    list(run_steps(method, optimizer, range(1)))
    (batches,) = method.feed.batches(method.draws(), range(1))
    (together,) = passes
    assert {draw.part for draw in method.draws().values()} >= {"source", "labeled"}
    for batch in batches.values():
        assert all((together == image).flatten(1).all(1).any() for image in batch.inputs)


@pytest.mark.parametrize(("policy", "updates"), [("joint", 4), ("frozen", 0)])
def test_only_joint_training_steps_move_the_statistics(shifted, policy, updates):
    run = photo_settings(model__batch_norm=policy)
    model = train(run, shifted, device="cpu").model  # four steps and two validations
    norm = model.members[0].backbone.network[1]
    assert norm.num_batches_tracked == updates
    assert norm.running_mean.any() == bool(updates)
    assert norm.bias.any()

    feed, before = new_feed(shifted, run, CPU), norm.running_mean.clone()
    in_batch = predict_logits(model.train(), feed, "heldout")
    assert torch.equal(norm.running_mean, before)
    alone = model.eval()(feed.fetch("heldout", torch.tensor([5]), "plain"))
    torch.testing.assert_close(alone[0], in_batch[5])
