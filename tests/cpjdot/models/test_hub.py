import json
import shutil
import threading
from functools import partial
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
import timm
import torch
import transformers
from huggingface_hub import constants, hf_hub_download
from PIL import Image

from cpjdot.config import load_settings
from cpjdot.errors import InputError
from cpjdot.feeds.preprocessing import completed
from cpjdot.files.hub import snapshot
from cpjdot.models.backbones import check_backbone, frozen_backbone
from cpjdot.models.embedding import embed_samples
from cpjdot.predictor import Predictor
from cpjdot.predictor.encoder import FrozenEncoder
from cpjdot.settings.model import ModelSettings
from tests.deployed import deploy
from tests.photos import embedded, photo_settings, photo_task

DINO, RESNET = "facebook/dinov2-small", "timm/resnet18.a1_in1k"
SMALL = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
SMALL |= {"intermediate_size": 8, "image_size": 16, "patch_size": 8}


def downloaded(name):
    try:
        model = snapshot(name)
        model.fetch_weights()
    except InputError as error:
        pytest.skip(f"needs the hub: {error}")
    return model


@pytest.fixture
def offline(tmp_path, monkeypatch):
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "no models"))


@pytest.fixture(scope="module")
def task(tmp_path_factory):
    return photo_task(tmp_path_factory.mktemp("photos"))


@pytest.fixture(scope="module")
def photo(tmp_path_factory):
    """Not square, and with detail everywhere, so that a wrong crop shows."""
    path = tmp_path_factory.mktemp("photo") / "a.png"
    blotches = np.random.default_rng(0).integers(256, size=(9, 12, 3), dtype=np.uint8)
    Image.fromarray(blotches).resize((400, 300), Image.Resampling.BICUBIC).save(path)
    return path


@pytest.fixture
def vit(tmp_path):
    """A classifier's folder, whose weights lack the pooling layer of the bare model."""
    model = transformers.ViTForImageClassification(transformers.ViTConfig(**SMALL)).eval()
    model.save_pretrained(tmp_path / "vit")
    recipe = {"do_normalize": True, "image_mean": [0.5] * 3, "image_std": [0.25] * 3, "size": 16}
    (tmp_path / "vit" / "preprocessor_config.json").write_text(json.dumps(recipe))
    return tmp_path / "vit", model


def relative_error(features, expected):
    return np.linalg.norm(features - expected.numpy()) / expected.norm()


@torch.no_grad()
def test_a_transformers_model_gives_the_features_of_its_own_library(photo, task):
    model = downloaded(DINO)
    encoder = FrozenEncoder.new(ModelSettings(backbone=DINO), task)
    inputs = transformers.AutoImageProcessor.from_pretrained(model.folder)(Image.open(photo))
    network = transformers.AutoModel.from_pretrained(model.folder)
    expected = network(inputs["pixel_values"][0][None]).pooler_output
    assert relative_error(encoder.features([photo]), expected) < 0.02
    assert len(encoder.description["model"]["revision"]) == 40


@torch.no_grad()
def test_a_timm_model_gives_the_features_of_its_own_library(photo):
    folder = downloaded(RESNET).folder
    network = timm.create_model(f"local-dir:{folder}", pretrained=True, num_classes=0).eval()
    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(network))
    expected = network(transform(Image.open(photo))[None])
    assert relative_error(embed_samples([photo], ModelSettings(backbone=RESNET)), expected) < 0.1


@pytest.mark.parametrize(
    "written", ["resnet18.a1_in1k", f"hf-hub:{RESNET}", f"https://huggingface.co/{RESNET}"]
)
def test_a_name_may_be_written_in_its_usual_ways(written):
    assert ModelSettings(backbone=written).backbone == RESNET


def test_a_relative_folder_starts_from_its_config_file(vit):
    (config := vit[0].with_name("run.yaml")).write_text("model: {backbone: ./vit}")
    assert load_settings(config).model.backbone == str(vit[0])


@torch.no_grad()
def test_a_classifiers_folder_gives_what_its_classifier_reads(vit, offline):
    folder, classifier = vit
    settings = completed(ModelSettings(backbone=str(folder)))
    assert (settings.image_size, settings.crop_fraction, settings.std) == (16, 1, (0.25,) * 3)
    images = torch.randn(2, 3, 16, 16)
    features = frozen_backbone(settings)[0](images)
    torch.testing.assert_close(classifier.classifier(features), classifier(images).logits)


def test_the_users_settings_win(vit, offline):
    chosen = ModelSettings(backbone=str(vit[0]), image_size=24, mean=0.1)
    settings = completed(chosen)
    assert (settings.image_size, settings.mean, settings.std) == (24, (0.1,) * 3, (0.25,) * 3)
    assert frozen_backbone(chosen)[1] == 8


@pytest.mark.parametrize("frozen", [True, False])
@pytest.mark.parametrize("kind", ["transformers", "timm"])
def test_a_saved_model_needs_no_folder_hub_or_trust(vit, task, tmp_path, offline, kind, frozen):
    folder = vit[0]
    if kind == "timm":
        shutil.rmtree(folder)
        timm.models._hub.save_for_hf(timm.create_model("test_resnet"), folder)
    settings = photo_settings(
        model__backbone=str(folder),
        model__weights="pretrained",
        model__frozen=frozen,
        model__image_size=16,
    )
    trained = deploy(settings, embedded(task, settings) if frozen else task)
    trained.save(tmp_path / "model")
    expected = trained.predict(task.heldout.paths[:4]).probabilities
    initial = frozen_backbone(settings.model)[0].state_dict()
    shutil.rmtree(folder)
    loaded = Predictor.load(tmp_path / "model")
    assert np.array_equal(loaded.predict(task.heldout.paths[:4]).probabilities, expected)
    name, weight = next((k, v) for k, v in initial.items() if k.endswith("weight"))
    stored = loaded.representations[0].tensors[f"{'' if frozen else 'members.0.'}backbone.{name}"]
    assert torch.equal(stored, weight) == frozen


@pytest.mark.parametrize("model_type", ["vit", "their-own"])
def test_a_models_own_code_is_never_run(vit, offline, model_type):
    folder = vit[0]
    (folder / "theirs.py").write_text(f"open({str(folder / 'ran')!r}, 'w')")
    config = json.loads((folder / "config.json").read_text())
    config |= {"model_type": model_type, "auto_map": {"AutoModel": "theirs.Model"}}
    (folder / "config.json").write_text(json.dumps(config))
    if model_type == "vit":
        check_backbone(ModelSettings(backbone=str(folder)))
    else:
        with pytest.raises(InputError, match="own code is never run"):
            check_backbone(ModelSettings(backbone=str(folder)))
    assert not (folder / "ran").exists()


def test_missing_weights_are_not_made_up(vit, offline):
    config = json.loads((vit[0] / "config.json").read_text()) | {"num_hidden_layers": 2}
    (vit[0] / "config.json").write_text(json.dumps(config))
    with pytest.raises(InputError, match="its weights lack 16 tensors"):
        check_backbone(ModelSettings(backbone=str(vit[0])))


@pytest.mark.parametrize(
    ("backbone", "message"),
    [
        (DINO, f"HF_HUB_OFFLINE is set.*hf download {DINO} --local-dir FOLDER"),
        ("/no/such/model", "folder /no/such/model, which is not there"),
        (__file__, "no usable config.json.*goes into model.weights"),
    ],
)
def test_a_model_that_cannot_be_had_is_explained(offline, backbone, message):
    with pytest.raises(InputError, match=message):
        check_backbone(ModelSettings(backbone=backbone))


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("RepoNotFound", "no such model"),
        ("GatedRepo", "accept its terms"),
        ("RevisionNotFound", "no revision v2"),
    ],
)
def test_a_hubs_refusal_is_explained(offline, monkeypatch, code, message):
    class Refusing(BaseHTTPRequestHandler):
        def do_HEAD(self):
            self.send_response(404)
            self.send_header("X-Error-Code", code)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Refusing) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        on_loopback = partial(
            hf_hub_download, endpoint=f"http://127.0.0.1:{server.server_port}", token=False
        )
        monkeypatch.setattr("huggingface_hub.hf_hub_download", on_loopback)
        monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
        try:
            with pytest.raises(InputError, match=message):
                snapshot(DINO, "v2")
        finally:
            server.shutdown()
