import numpy as np
import pytest
import torch
from PIL import Image

from cpjdot.data.images.decoding import open_image
from cpjdot.data.images.levels import levels_for
from cpjdot.data.load import load_task
from cpjdot.feeds.image_feed import ImageFeed
from cpjdot.predictor import Predictor
from pipelines.runs.prepare import check_data
from tests.deployed import deploy
from tests.photos import TINY, photo_settings


def ramp(top, dtype=np.uint16):
    return np.linspace(0, top, 64 * 64).reshape(64, 64).astype(dtype)


def scans(folder, source_top, target_top, **changes):
    """Settings for 16-bit files in which one class is a quarter as bright as the other."""
    for domain, top in {"source": source_top, "target": target_top}.items():
        for name, share in {"bright": 1, "dim": 0.25}.items():
            (folder / domain / name).mkdir(parents=True)
            for number in range(16):
                values = np.random.default_rng(number).permutation(ramp(top * share).ravel())
                file = folder / domain / name / f"{number}.png"
                Image.fromarray(values.reshape(64, 64)).save(file)
    paths = {f"data__{domain}": str(folder / domain) for domain in ("source", "target")}
    return photo_settings(**paths, **changes)


@pytest.mark.parametrize(
    ("least", "greatest", "levels"),
    [
        *[(0, 1000, (0, 1023)), (0, 1024, (0, 1023)), (40, 2500, (0, 4095))],
        *[(0, 65535, (0, 65535)), (0, 1.02, (0, 1)), (-0.01, 1, (0, 1)), (0, 0.2, (0, 0.25))],
        *[(-1024, 3000, (-1023, 4095)), (-1, 1, (-1, 1)), (0, 0, (0, 1))],
    ],
)
def test_levels_are_round_numbers_that_nearly_hold_the_values(least, greatest, levels):
    assert levels_for(least, greatest) == levels


@pytest.mark.parametrize("values", [ramp(1023), ramp(4095), ramp(1, "f4"), ramp(1.02, "f4")])
def test_an_image_alone_keeps_its_contrast_in_spite_of_a_hot_pixel(tmp_path, values):
    values[-1, -1] = 65535
    Image.fromarray(values).save(tmp_path / "a.tif")
    assert np.abs(np.asarray(open_image(tmp_path / "a.tif"))[..., 0] - ramp(255, int)).max() <= 6


def test_all_images_share_one_level(tmp_path):
    settings = scans(tmp_path, 4000, 4000, model__mean=0, model__std=1)
    task = load_task(settings)
    assert task.levels == (0, 4095)
    assert not [notice for notice in task.notices if "come out" in notice]
    [images] = ImageFeed(task, settings, torch.device("cpu")).scan("source")
    expected = np.where(task.source.labels == 0, 2000, 500) / 4095
    np.testing.assert_allclose(images.mean((1, 2, 3)), expected, atol=0.01)


@pytest.mark.parametrize("frozen", [False, True])
def test_a_saved_model_keeps_the_level(tmp_path, frozen):
    settings = scans(tmp_path, 4000, 4000, model__frozen=frozen)
    [task] = check_data([settings]).ready_tasks()
    deploy(settings, task).save(tmp_path / "model")
    model = Predictor.load(tmp_path / "model", trust=TINY)
    dim = tmp_path / "target/dim/0.png"
    eight_bits = np.rint(np.asarray(Image.open(dim)) / 4095 * 255).astype(np.uint8)
    deep, shallow = model.predict([dim, Image.fromarray(eight_bits)]).probabilities
    assert np.array_equal(deep, shallow)
    if frozen:
        from_features = model.predict(task.heldout.features).probabilities
        np.testing.assert_allclose(model.predict(task.heldout.paths).probabilities, from_features)


@pytest.mark.parametrize(
    ("level", "notices"),
    [
        ("auto", ["source: 32 of 32 images come out nearly black"]),
        ("format", ["source: 32 of 32 images come out nearly black"]),
        (1023, ["target: 32 of 32 images come out washed out"]),
        ("image", []),
    ],
)
def test_lost_contrast_is_noticed(tmp_path, level, notices):
    task = load_task(scans(tmp_path, 1000, 60000, model__white_level=level))
    found = [notice for notice in task.notices if "come out" in notice]
    assert len(found) == len(notices)
    assert all(
        start in it and "model.white_level" in it for start, it in zip(notices, found, strict=True)
    )
