"""Tiny copies of models as their libraries save them, against those libraries' own results."""

import json

import numpy as np
import pytest
import timm
import torch
import transformers
from PIL import Image
from safetensors.torch import save_file

from cpjdot.errors import InputError
from cpjdot.feeds.image_loader import ImageLoader
from cpjdot.feeds.preprocessing import completed
from cpjdot.models.backbones import described, frozen_backbone, stored_backbone
from cpjdot.settings.model import ModelSettings

TINY = {"embed_dim": 12, "depth": 2, "num_heads": 2, "img_size": 28}
GATED = {"mlp_layer": timm.layers.SwiGLUPacked, "act_layer": torch.nn.SiLU}
SMALL = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 8}
VISION = SMALL | {"image_size": 16, "patch_size": 8}


@pytest.fixture(autouse=True)
def without_gradients():
    with torch.no_grad():
        yield


def shaken(network):
    """With no weight at its initial value, so that one that is not loaded shows."""
    for weight in network.parameters():
        weight.add_(0.3 * torch.randn_like(weight))
    return network.eval()


def saved(folder, tensors, config, files=("model.safetensors", "config.json")):
    folder.mkdir()
    save_file({name: tensor.contiguous() for name, tensor in tensors.items()}, folder / files[0])
    (folder / files[1]).write_text(json.dumps(config))
    return folder


def timm_config(architecture, side=28, **model_args):
    recipe = {"input_size": [3, side, side], "fixed_input_size": True}
    return {"architecture": architecture, "model_args": model_args, "pretrained_cfg": recipe}


def features(folder, images):
    """Those of the folder's backbone, which a saved model must rebuild without the folder."""
    settings, config = described(ModelSettings(backbone=str(folder)))
    backbone = frozen_backbone(settings)[0]
    folder.rename(folder.with_name("moved"))
    again = stored_backbone(settings, json.loads(json.dumps(config)), backbone.state_dict())
    assert torch.equal(again(images), backbone(images))
    return backbone(images)


@pytest.mark.parametrize(
    ("name", "architecture", "in_file", "in_code"),
    [
        ("UNI", "vit_large_patch16_224", {"patch_size": 14}, {"init_values": 1e-5}),
        (
            "UNI2-h",
            "vit_giant_patch14_224",
            {},
            GATED
            | {"init_values": 1e-5, "mlp_ratio": 5.33334, "reg_tokens": 8, "no_embed_class": True},
        ),
        (
            "Virchow2",
            "vit_huge_patch14_224",
            {"init_values": 1e-5, "reg_tokens": 4, "mlp_ratio": 5.3375, "global_pool": ""},
            GATED,
        ),
    ],
)
def test_pathology_models_load_as_their_makers_build_them(
    tmp_path, name, architecture, in_file, in_code
):
    network = shaken(timm.create_model(architecture, num_classes=0, **TINY, **in_file, **in_code))
    config = timm_config(architecture, **TINY, **in_file)
    images = torch.randn(2, 3, 28, 28)
    expected = network(images)
    if name == "Virchow2":
        expected = torch.cat([expected[:, 0], expected[:, 5:].mean(1)], 1)
    folder = saved(tmp_path / name, network.state_dict(), config)
    torch.testing.assert_close(features(folder, images), expected)

    unknown = saved(tmp_path / "another name", network.state_dict(), config)
    with pytest.raises(InputError, match=r"(ls1\.gamma|size mismatch for).*model_args.*factory"):
        frozen_backbone(ModelSettings(backbone=str(unknown)))


@pytest.mark.parametrize(
    ("renamed", "message"),
    [
        (lambda name: name.replace("layer4", "fc"), r"lack \d+ tensors, such as layer4"),
        (
            lambda name: f"encoder.{name}",
            "such as conv1.*hold others, such as encoder",
        ),
    ],
)
def test_timm_weights_that_do_not_fit_are_refused(tmp_path, renamed, message):
    tensors = {renamed(k): v for k, v in timm.create_model("test_resnet").state_dict().items()}
    folder = saved(tmp_path / "net", tensors, {"architecture": "test_resnet"})
    with pytest.raises(InputError, match=message):
        frozen_backbone(ModelSettings(backbone=str(folder)))


def test_a_timm_model_that_transformers_saved_loads(tmp_path):
    config = transformers.TimmWrapperConfig(architecture="test_vit", num_labels=3)
    model = shaken(transformers.TimmWrapperForImageClassification(config))
    model.save_pretrained(tmp_path / "net")
    assert completed(ModelSettings(backbone=str(tmp_path / "net"))).image_size == 160
    images = torch.randn(1, 3, 160, 160)
    logits = model.timm_model.head(features(tmp_path / "net", images))
    torch.testing.assert_close(logits, model(images).logits)


def test_an_open_clip_model_gives_its_image_encoder(tmp_path):
    trunk = shaken(timm.create_model("test_vit", num_classes=0, img_size=32))
    tensors = {f"visual.trunk.{name}": tensor for name, tensor in trunk.state_dict().items()}
    tensors |= {"visual.head.proj.weight": torch.ones(4, 64), "text.proj.weight": torch.ones(4, 4)}
    vision = {"timm_model_name": "test_vit", "timm_pool": "", "image_size": 32}
    config = {"model_cfg": {"vision_cfg": vision}, "preprocess_cfg": {"mean": [0.1, 0.2, 0.3]}}
    files = "open_clip_model.safetensors", "open_clip_config.json"
    folder = saved(tmp_path / "net", tensors, config, files)
    settings = completed(ModelSettings(backbone=str(folder)))
    assert (settings.image_size, settings.crop_fraction, settings.mean) == (32, 1, (0.1, 0.2, 0.3))
    images = torch.randn(2, 3, 32, 32)
    torch.testing.assert_close(features(folder, images), trunk(images))


@pytest.mark.parametrize("kind", ["CLIP", "Siglip"])
def test_a_fine_tuned_clip_gives_what_its_classifier_reads(tmp_path, kind):
    text = SMALL | {"vocab_size": 9}
    config = getattr(transformers, f"{kind}Config")(vision_config=VISION, text_config=text)
    model = shaken(getattr(transformers, f"{kind}ForImageClassification")(config))
    model.save_pretrained(folder := tmp_path / "net")
    recipe = {"size": {"height": 16, "width": 16}, "image_mean": [0.3] * 3, "do_center_crop": False}
    nested = {"image_processor": recipe | {"image_processor_type": f"{kind}ImageProcessor"}}
    (folder / "processor_config.json").write_text(json.dumps(nested))
    assert completed(ModelSettings(backbone=str(folder))).mean == (0.3,) * 3
    images = torch.randn(2, 3, 16, 16)
    torch.testing.assert_close(model.classifier(features(folder, images)), model(images).logits)


def test_beit_loads_without_the_pooler_that_only_fine_tuning_adds(tmp_path):
    config = transformers.BeitConfig(**VISION, vocab_size=9)
    model = shaken(transformers.BeitForMaskedImageModeling(config))
    model.save_pretrained(tmp_path / "net")
    images = torch.randn(2, 3, 16, 16)
    patches = model.beit(images).last_hidden_state[:, 1:].mean(1)
    expected = torch.nn.functional.layer_norm(patches, [8], eps=config.layer_norm_eps)
    torch.testing.assert_close(features(tmp_path / "net", images), expected)


def pixels(folder, processor):
    """Ours and the processor's, for an image that needs no resizing."""
    processor.save_pretrained(folder)
    image = Image.fromarray(np.random.default_rng(0).integers(256, size=(32, 32, 3), dtype="u1"))
    [ours] = ImageLoader(ModelSettings(backbone=str(folder)), torch.device("cpu")).scan([image])
    return ours, processor(image, return_tensors="pt")["pixel_values"]


@pytest.mark.parametrize("offset", [False, True])
def test_efficientnets_pixels_are_those_of_its_processor(tmp_path, offset):
    transformers.EfficientNetConfig().save_pretrained(tmp_path)
    size = {"height": 32, "width": 32}
    processor = transformers.EfficientNetImageProcessor(size=size, rescale_offset=offset)
    torch.testing.assert_close(*pixels(tmp_path, processor))


def test_mobilevit_gets_its_colours_in_its_own_order(tmp_path):
    config = transformers.MobileViTConfig(hidden_sizes=[8] * 3, neck_hidden_sizes=[8] * 7)
    transformers.MobileViTModel(config).save_pretrained(tmp_path / "net")
    processor = transformers.MobileViTImageProcessor(size=32, crop_size=32)
    ours, theirs = pixels(tmp_path / "net", processor)
    backbone, seen = frozen_backbone(ModelSettings(backbone=str(tmp_path / "net")))[0], []
    backbone.network.model.conv_stem.register_forward_pre_hook(lambda _, given: seen.extend(given))
    backbone(ours)
    torch.testing.assert_close(seen, [theirs])


def test_a_model_without_a_fixed_image_size_is_refused_for_that(tmp_path):
    transformers.Siglip2Config().save_pretrained(tmp_path)
    transformers.Siglip2ImageProcessor().save_pretrained(tmp_path)
    with pytest.raises(InputError, match="no fixed size, as in NaFlex"):
        completed(ModelSettings(backbone=str(tmp_path)))
