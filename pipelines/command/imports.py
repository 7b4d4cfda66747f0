"""Quicker start-up. A quarter of the time to import torch and Ray goes into collecting garbage."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager

USUAL_THRESHOLDS = gc.get_threshold()


def begin_imports() -> None:
    """Collect garbage seldom, while what is made are modules that stay."""
    gc.set_threshold(1_000_000)


def end_imports() -> None:
    """Collect as usual again, but no longer among all that has been made so far."""
    if gc.get_threshold() != USUAL_THRESHOLDS:
        gc.freeze()
        gc.set_threshold(*USUAL_THRESHOLDS)


@contextmanager
def hidden(package: str) -> Iterator[None]:
    """Keep a library from loading a slow package that it can do without."""
    if package in sys.modules:
        yield
        return
    sys.modules[package] = None  # type: ignore[assignment]
    try:
        yield
    finally:
        del sys.modules[package]
