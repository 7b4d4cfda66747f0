import logging
import shutil

import numpy as np
import pytest
import torch
from PIL import Image

from cpjdot.errors import InputError
from cpjdot.feeds.image_loader import CHUNK_ROWS
from cpjdot.feeds.preprocessing import completed
from cpjdot.models.backbones import frozen_backbone
from cpjdot.models.embedding import Embedder, embed_samples
from tests.photos import WIDTH, photo_settings, tiny, write_photos

MODEL = completed(photo_settings().model)


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("CPJDOT_CACHE", str(tmp_path / "cache"))
    caplog.set_level(logging.INFO, "cpjdot")
    return tmp_path / "cache"


@pytest.fixture
def paths(tmp_path):
    return write_photos(tmp_path / "photos", 40).paths


def embedded_by(paths, model=MODEL):
    """The features, and how many images passed through the backbone for them."""
    embedder, seen = Embedder(model), []
    embedder.backbone.register_forward_hook(lambda _, __, output: seen.append(len(output)))
    return np.concatenate([features for _, features in embedder.chunks(paths)]), sum(seen)


def test_features_are_the_backbones_output_for_the_central_crop(paths):
    squares = [Image.open(path).resize((16, 16), Image.Resampling.BILINEAR) for path in paths]
    pixels = (np.stack(squares)[:, 1:15, 1:15] / 255 - MODEL.mean) / MODEL.std
    expected = frozen_backbone(MODEL)[0](torch.tensor(pixels).float().permute(0, 3, 1, 2))
    np.testing.assert_allclose(embed_samples(paths, MODEL), expected, atol=1e-5)
    assert embed_samples([], MODEL).shape == (0, WIDTH)


def test_the_cache_follows_content_and_not_names(paths, tmp_path):
    features, _ = embedded_by(paths)
    shutil.copy(paths[3], tmp_path / "renamed.png")
    Image.new("RGB", (9, 9)).save(paths[0])
    again, computed = embedded_by([tmp_path / "renamed.png", *paths])
    assert computed == 1
    assert np.array_equal(again[0], features[3])
    assert not np.array_equal(again[1], features[0])
    assert np.array_equal(again[2:], features[1:])


@pytest.mark.parametrize(
    ("change", "computed"),
    [
        ({"image_size": 12}, 2),
        ({"crop_fraction": 1.0}, 2),
        ({"mean": (0.0, 0.0, 0.0)}, 2),
        ({"std": (1.0, 1.0, 1.0)}, 2),
        ({"resize": "crop"}, 2),
        ({"interpolation": "bicubic"}, 2),
        ({"white_level": 4095.0}, 2),
        ({"hidden": 3, "frozen": True, "batch_norm": "frozen"}, 0),
    ],
)
def test_only_settings_that_shape_features_renew_them(paths, change, computed):
    embed_samples(paths[:2], MODEL)
    assert embedded_by(paths[:2], MODEL.model_copy(update=change))[1] == computed


def test_new_weights_under_the_same_name_renew_them(paths, tmp_path):
    model = MODEL.model_copy(update={"weights": str(tmp_path / "weights.pt")})
    for _ in range(2):
        torch.save(tiny().state_dict(), model.weights)
        assert embedded_by(paths[:2], model)[1] == 2


def test_an_interrupted_job_goes_on_where_it_stopped(paths):
    chunks = Embedder(MODEL).chunks(paths)
    next(chunks)
    chunks.close()
    assert embedded_by(paths)[1] == len(paths) - CHUNK_ROWS


def test_a_damaged_entry_is_computed_again(paths, cache):
    features = embed_samples(paths[:3], MODEL)
    entry = next(cache.rglob("*.safetensors"))
    entry.write_bytes(entry.read_bytes()[:-4] + b"\1\2\3\4")
    again, computed = embedded_by(paths[:3])
    assert computed == 1
    assert np.array_equal(again, features)


def test_an_unusable_cache_costs_only_a_warning(paths, cache, caplog):
    cache.write_text("a file in the way")
    assert embedded_by(paths)[1] == len(paths)
    assert caplog.text.count("Set CPJDOT_CACHE") == 1


def test_a_missing_image_is_named(paths, tmp_path):
    with pytest.raises(InputError, match=r"gone\.png"):
        embed_samples([*paths, tmp_path / "gone.png"], MODEL)
