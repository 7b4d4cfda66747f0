import shutil
import threading

import numpy as np
import pytest
import torch
from PIL import Image

from cpjdot.errors import InputError
from cpjdot.feeds.feed import Draw
from cpjdot.feeds.image_feed import ImageFeed
from cpjdot.feeds.image_loader import BATCHES_AHEAD, ImageLoader
from cpjdot.training import train
from tests.photos import photo_settings, photo_task, write_photos

CPU = torch.device("cpu")
DRAWS = {
    "source": Draw("source", 5, ("plain",), balanced=True),
    "pool": Draw("unlabeled", 4, ("weak", "strong", "strong")),
}


@pytest.fixture(scope="module")
def task(tmp_path_factory):
    return photo_task(tmp_path_factory.mktemp("photos"))


def streamed(task, steps, **changes):
    """For each step, all that a method could see: its draws and two fetches."""
    feed = ImageFeed(task, photo_settings(**changes), CPU)
    return [
        torch.cat(
            [*batches["pool"].views, *(feed.fetch("source", torch.arange(4), "weak") for _ in "12")]
        )
        for batches in feed.batches(DRAWS, steps)
    ]


def test_pixels_are_normalised_by_channel(tmp_path):
    Image.new("RGB", (30, 20), (255, 102, 0)).save(tmp_path / "a.png")
    settings = photo_settings(model__mean=[0.5, 0.2, 0.1], model__std=[0.25, 0.1, 1])
    (images,) = ImageLoader(settings.model, CPU).scan([tmp_path / "a.png"])
    expected = torch.tensor([2, 2, -0.1]).view(1, 3, 1, 1).expand(1, 3, 14, 14)
    torch.testing.assert_close(images, expected)


def test_images_and_labels_belong_to_the_drawn_rows(task):
    feed = ImageFeed(task, photo_settings(), CPU)
    scanned = torch.cat(list(feed.scan("source")))
    for batches in feed.batches(DRAWS, range(4)):
        source = batches["source"]
        assert torch.equal(source.inputs, scanned[source.rows])
        assert source.labels.tolist() == task.source.labels[source.rows].tolist()


def test_only_the_seed_and_the_step_decide_a_batch(task):
    reference = streamed(task, range(6), train__workers=0)
    assert all(map(torch.equal, streamed(task, range(6), train__workers=3), reference))
    assert all(map(torch.equal, streamed(task, range(4, 6), train__workers=1), reference[4:]))
    assert not any(map(torch.equal, streamed(task, range(6), seed=1), reference))


def test_the_cache_changes_no_pixel(task):
    uncached = streamed(task, range(6), train__image_cache_mb=0)
    assert all(map(torch.equal, streamed(task, range(6)), uncached))


def test_memory_is_used_again_only_when_no_view_of_it_is_left():
    loader = ImageLoader(photo_settings(model__precision="half").model, CPU)
    black, white = (np.full((2, 14, 14, 3), value, np.uint8) for value in (0, 255))
    kept = loader.tensor(black)[0]
    expected, place = kept.clone(), kept.data_ptr()
    other = loader.tensor(white)
    assert torch.equal(kept, expected) and other.data_ptr() != place
    del kept
    assert loader.tensor(white).data_ptr() == place


def test_resized_images_are_kept_up_to_the_limit(tmp_path):
    paths = write_photos(tmp_path, 5).paths
    loader = ImageLoader(photo_settings(model__image_size=224).model, CPU, workers=1, cache_mb=1)
    [first] = loader.scan(paths)
    shutil.rmtree(tmp_path)
    [again] = loader.scan(paths[:3])  # of 256 × 256 × 4 bytes each
    assert torch.equal(again, first[:3])
    with pytest.raises(InputError, match="no such file"):
        loader.resized(paths[3])


@pytest.mark.parametrize(("size", "resized"), [((60, 40), (24, 16)), ((40, 4000), (16, 32))])
def test_cropping_keeps_the_shape_of_the_centre(size, resized):
    loader = ImageLoader(photo_settings(model__resize="crop").model, CPU)
    assert loader.resized(Image.new("RGB", size)).size == resized


def test_files_are_opened_side_by_side(task, monkeypatch):
    meeting, opened = threading.Barrier(4), Image.open

    def slow_mount(*arguments, **options):
        meeting.wait(timeout=60)
        return opened(*arguments, **options)

    monkeypatch.setattr(Image, "open", slow_mount)
    [images] = ImageLoader(photo_settings().model, CPU, workers=4).scan(task.source.paths[:4])
    assert len(images) == 4


def test_views_fetches_and_steps_are_augmented_independently(task):
    blocks = torch.cat(streamed(task, range(2))).split(4)
    assert len({block.numpy().tobytes() for block in blocks}) == 10


def test_global_generators_are_left_alone(task):
    torch_state, numpy_state = torch.get_rng_state(), np.random.get_state()
    streamed(task, range(2), train__workers=2)
    assert torch.equal(torch.get_rng_state(), torch_state)
    np.testing.assert_equal(np.random.get_state(), numpy_state)


def test_workers_run_side_by_side_look_ahead_boundedly_and_stop():
    meeting, requested = threading.Barrier(3), []

    def batches():
        for batch in range(1000):
            requested.append(batch)
            yield range(3) if batch == 0 else ()

    loader = ImageLoader(photo_settings().model, CPU, workers=3)
    stream = loader.ahead(lambda _: meeting.wait(timeout=60), batches())
    assert sorted(next(stream)) == [0, 1, 2]
    assert len(requested) == 1 + BATCHES_AHEAD
    stream.close()
    assert not [thread for thread in threading.enumerate() if "image-loader" in thread.name]


def test_a_file_that_breaks_during_training_is_named(tmp_path):
    task = photo_task(tmp_path)
    (tmp_path / "shots/red/000.png").write_bytes(b"")
    with pytest.raises(InputError, match=r"000\.png: the file is empty"):
        train(photo_settings(), task, device="cpu")


def test_a_resumed_run_equals_an_uninterrupted_one(task, tmp_path):
    def interrupt(record):
        raise KeyboardInterrupt

    settings, checkpoint = photo_settings(), tmp_path / "checkpoint"
    whole = train(settings, task, device="cpu").model.state_dict()
    with pytest.raises(KeyboardInterrupt):
        train(settings, task, device="cpu", checkpoint=checkpoint, on_report=interrupt)
    resumed = train(settings, task, device="cpu", checkpoint=checkpoint).model.state_dict()
    torch.testing.assert_close(resumed, whole, rtol=0, atol=0)
