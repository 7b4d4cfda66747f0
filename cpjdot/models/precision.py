"""Where a backbone may round coarsely for speed, and where it must not."""

import platform
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch

from cpjdot.settings.model import ModelSettings

# Smaller images can shrink to one pixel before a strided convolution, and oneDNN then leaves part
# of its bfloat16 gradient uninitialised.
LEAST_HALF_SIDE = 64

_lock = threading.Lock()
_exact_passes = 0
_restore = ExitStack()


def uses_bfloat16(settings: ModelSettings, device: torch.device) -> bool:
    """Only with instructions for it: emulated bfloat16 is slower than float32."""
    if not settings.allows_half:
        return False
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and torch.backends.mkldnn.is_available() and _cpu_has_bfloat16()


def fine_tuning_type(settings: ModelSettings, device: torch.device) -> torch.dtype:
    """Choose the type in which a backbone is fine-tuned under mixed precision.

    bfloat16 has float32's range, where some networks overflow float16. That is left to older GPUs,
    and to a factory that has not asked for `half`.
    """
    if device.type == "cuda" and settings.precision != "float32":
        return torch.bfloat16 if uses_bfloat16(settings, device) else torch.float16
    side = settings.image_size
    is_tiny = isinstance(side, int) and side < LEAST_HALF_SIDE
    return torch.bfloat16 if uses_bfloat16(settings, device) and not is_tiny else torch.float32


@contextmanager
def true_float32() -> Iterator[None]:
    """Compute float32 in full within the block, whatever the user or a library has switched on.

    A GPU may otherwise round to TF32, and a CPU to bfloat16. The switches belong to the process,
    so the last of a server's threads restores them. Autocast is left as it is.
    """
    global _exact_passes
    with _lock:
        if not _exact_passes:
            _switch_rounding_off(_restore)
        _exact_passes += 1
    try:
        yield
    finally:
        with _lock:
            _exact_passes -= 1
            if not _exact_passes:
                _restore.close()


def _switch_rounding_off(restore: ExitStack) -> None:
    backends: Any = torch.backends

    def switch(owner: Any, name: str, value: object) -> None:
        if (before := getattr(owner, name)) != value:
            restore.callback(setattr, owner, name, before)
            setattr(owner, name, value)

    # Torch has older and newer switches, and refuses to read an older one that disagrees with the
    # newer. Code within the block may read them, so both kinds are set.
    with suppress(RuntimeError, AttributeError):
        switch(backends.cudnn, "allow_tf32", False)
    with suppress(RuntimeError, AttributeError):
        if (level := torch.get_float32_matmul_precision()) != "highest":
            on_cpu = backends.mkldnn.matmul
            restore.callback(setattr, on_cpu, "fp32_precision", on_cpu.fp32_precision)
            restore.callback(torch.set_float32_matmul_precision, level)
            torch.set_float32_matmul_precision("highest")
    # From the general to the particular, so that a switch that only inherits goes on inheriting.
    cudnn, mkldnn = backends.cudnn, backends.mkldnn
    for owner in (backends, cudnn, cudnn.conv, backends.cuda.matmul, mkldnn.conv, mkldnn.matmul):
        switch(owner, "fp32_precision", "ieee")


def _cpu_has_bfloat16() -> bool:
    if hasattr(torch.cpu, "get_capabilities"):
        has = torch.cpu.get_capabilities()
        return bool(has.get("avx512_bf16") or has.get("bf16"))  # on x86, and on Arm
    # Older releases have only private functions. On x86, oneDNN also claims what it emulates.
    with suppress(AttributeError):
        is_arm = platform.machine().lower() in ("aarch64", "arm64")
        is_native = is_arm or torch.cpu._is_avx512_bf16_supported()
        return is_native and torch.ops.mkldnn._is_mkldnn_bf16_supported()
    return False
