"""Quicker start-up. A quarter of the time to import torch and Ray goes into collecting garbage."""

import gc

USUAL_THRESHOLDS = gc.get_threshold()


def begin_imports() -> None:
    """Collect garbage seldom, while what is made are modules that stay."""
    gc.set_threshold(1_000_000)


def end_imports() -> None:
    """Collect as usual again, but no longer among all that has been made so far."""
    if gc.get_threshold() != USUAL_THRESHOLDS:
        gc.freeze()
        gc.set_threshold(*USUAL_THRESHOLDS)
