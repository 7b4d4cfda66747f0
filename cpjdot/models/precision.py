"""Where a backbone may round coarsely for speed, and where it must not."""

import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from cpjdot.settings.model import ModelSettings

# Smaller images can shrink to one pixel before a strided convolution, and oneDNN then leaves part
# of its bfloat16 gradient uninitialised.
LEAST_HALF_SIDE = 64

_lock = threading.Lock()
_exact_passes = 0
_tf32_before = (False, False)


def uses_bfloat16(settings: ModelSettings, device: torch.device) -> bool:
    """Only with instructions for it: emulated bfloat16 is slower than float32."""
    if not settings.allows_half:
        return False
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    if device.type != "cpu" or not torch.backends.mkldnn.is_available():
        return False
    # On x86, oneDNN also claims the processors on which it emulates.
    is_arm = platform.machine().lower() in ("aarch64", "arm64")
    is_native = is_arm or torch.cpu._is_avx512_bf16_supported()
    return is_native and torch.ops.mkldnn._is_mkldnn_bf16_supported()


def fine_tunes_in_bfloat16(settings: ModelSettings, device: torch.device) -> bool:
    side = settings.image_size
    is_tiny = isinstance(side, int) and side < LEAST_HALF_SIDE
    return uses_bfloat16(settings, device) and not is_tiny


@contextmanager
def true_float32() -> Iterator[None]:
    """Without TF32, to which a GPU rounds float32 by default, so that it agrees with a CPU.

    The switches belong to the process, so the last of a server's threads restores them.
    """
    global _exact_passes, _tf32_before
    cudnn, matmul = torch.backends.cudnn, torch.backends.cuda.matmul
    with _lock:
        if not _exact_passes:
            conv = cudnn.conv  # type: ignore[attr-defined]
            _tf32_before = (conv.fp32_precision == "tf32", matmul.fp32_precision == "tf32")
            cudnn.allow_tf32 = matmul.allow_tf32 = False
        _exact_passes += 1
    try:
        yield
    finally:
        with _lock:
            _exact_passes -= 1
            if not _exact_passes:
                cudnn.allow_tf32, matmul.allow_tf32 = _tf32_before
