import numpy as np
import pytest
from PIL import Image, ImageEnhance

from cpjdot.feeds.augment import GREY, OPERATIONS, plain_view, strong_view, weak_view

PIXELS = np.random.default_rng(0).integers(20, 240, size=(100, 100, 3), dtype=np.uint8)
IMAGE = Image.fromarray(PIXELS)


def test_sharpness_equals_pillows():
    assert OPERATIONS["sharpness"](IMAGE, 5) == ImageEnhance.Sharpness(IMAGE).enhance(0.5)


def test_the_plain_view_is_the_centre():
    assert np.array_equal(plain_view(IMAGE, 80), PIXELS[10:90, 10:90])


def test_weak_views_are_all_the_crops_and_their_mirror_images():
    crops = [PIXELS[top : top + 99, left : left + 99] for top in (0, 1) for left in (0, 1)]
    expected = {view.tobytes() for crop in crops for view in (crop, crop[:, ::-1])}
    generator = np.random.default_rng(0)
    assert {weak_view(IMAGE, 99, generator).tobytes() for _ in range(100)} == expected


def test_a_strong_view_has_a_grey_square_and_usually_more():
    altered = 0
    for seed in range(200):
        weak = weak_view(IMAGE, 70, np.random.default_rng(seed))
        strong = strong_view(IMAGE, 70, np.random.default_rng(seed))
        assert (strong == GREY).all(2).sum() >= 5 * 5
        altered += (strong != weak).any(2).sum() > 5 * 5
    # Two draws, each applied half of the time, of 13 in 14 operations: 1 − (15/28)² = 0.71.
    assert altered / 200 == pytest.approx(0.71, abs=0.1)


def test_operations_have_their_stated_strength():
    def applied(name, level):
        return np.asarray(OPERATIONS[name](IMAGE, level))

    assert np.array_equal(applied("translate x", 2)[:, :-6], PIXELS[:, 6:])
    assert np.array_equal(applied("translate y", -2)[6:], PIXELS[:-6])
    assert np.array_equal(applied("posterize", -3), PIXELS & 0b11111000)
    assert np.array_equal(applied("solarize", 5), np.where(PIXELS >= 128, 255 - PIXELS, PIXELS))
    np.testing.assert_allclose(applied("brightness", 5), PIXELS / 2, atol=1)
