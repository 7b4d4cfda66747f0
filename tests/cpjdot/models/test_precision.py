import torch

from cpjdot.models import precision
from cpjdot.settings.model import ModelSettings


def test_tiny_images_are_fine_tuned_in_float32(monkeypatch):
    monkeypatch.setattr(precision, "uses_bfloat16", lambda *_: True)
    sides = [ModelSettings(image_size=side) for side in (16, 63, 64, "auto")]
    halves = [precision.fine_tunes_in_bfloat16(own, torch.device("cpu")) for own in sides]
    assert halves == [False, False, True, True]
