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
def hidden(*packages: str) -> Iterator[None]:
    """Keep a library from loading slow packages that it can do without."""
    absent = [package for package in packages if package not in sys.modules]
    sys.modules.update(dict.fromkeys(absent))  # type: ignore[arg-type]
    try:
        yield
    finally:
        for package in absent:
            del sys.modules[package]
