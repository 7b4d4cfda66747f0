import pytest
import torch

from cpjdot.models import precision
from cpjdot.settings.model import ModelSettings


def test_tiny_images_are_fine_tuned_in_float32(monkeypatch):
    monkeypatch.setattr(precision, "uses_bfloat16", lambda *_: True)
    sides = [ModelSettings(image_size=side) for side in (16, 63, 64, "auto")]
    types = [precision.fine_tuning_type(own, torch.device("cpu")) for own in sides]
    assert types == [torch.float32, torch.float32, torch.bfloat16, torch.bfloat16]


@pytest.mark.parametrize(
    ("has_bfloat16", "settings", "expected"),
    [
        (True, {}, torch.bfloat16),
        (False, {}, torch.float16),
        (True, {"precision": "float32"}, torch.float32),
        (True, {"backbone": "own:build"}, torch.float16),
        (True, {"backbone": "own:build", "precision": "half"}, torch.bfloat16),
    ],
)
def test_a_gpu_fine_tunes_in_bfloat16_if_it_can(monkeypatch, has_bfloat16, settings, expected):
    monkeypatch.setattr(torch.cuda, "is_bf16_supported", lambda **_: has_bfloat16)
    assert precision.fine_tuning_type(ModelSettings(**settings), torch.device("cuda")) == expected


def test_bfloat16_follows_the_processor_and_is_off_if_torch_cannot_say(monkeypatch):
    def uses():
        return precision.uses_bfloat16(ModelSettings(), torch.device("cpu"))

    monkeypatch.setattr(torch.backends.mkldnn, "is_available", lambda: True)
    for has, expected in (("avx512_bf16", True), ("bf16", True), ("avx512_f", False)):
        monkeypatch.setattr(torch.cpu, "get_capabilities", {has: True}.copy, raising=False)
        assert uses() == expected
    monkeypatch.delattr(torch.cpu, "get_capabilities")
    monkeypatch.delattr(torch.cpu, "_is_avx512_bf16_supported", raising=False)
    monkeypatch.setattr(precision.platform, "machine", lambda: "x86_64")
    assert not uses()


@pytest.mark.parametrize("way", ["everywhere", "for cuDNN", "medium", "older switch"])
def test_no_way_of_asking_for_coarse_rounding_reaches_into_true_float32(way):
    backends = torch.backends
    operations = [backends.cudnn.conv, backends.cuda.matmul]
    operations += [backends.mkldnn.conv, backends.mkldnn.matmul]

    def precisions():
        return [operation.fp32_precision for operation in operations]

    try:
        if way == "medium":
            torch.set_float32_matmul_precision("medium")
        elif way == "older switch":
            backends.cuda.matmul.allow_tf32 = True
        else:
            (backends if way == "everywhere" else backends.cudnn).fp32_precision = "tf32"
        before = precisions()
        assert before[1] == "tf32"
        with precision.true_float32():
            with precision.true_float32():
                pass
            assert precisions() == ["ieee"] * 4
            assert not backends.cudnn.allow_tf32 and not backends.cuda.matmul.allow_tf32
        assert precisions() == before
    finally:
        torch.set_float32_matmul_precision("highest")
        for owner in (backends, backends.cudnn, *operations[1:]):
            owner.fp32_precision = "none"
