"""MLflow tracking that cannot stall a job or lose its results.

A job only appends to a journal in its output folder. A second process, the sender, imports MLflow
and delivers the journal in batches, whenever the store answers.
"""

from pipelines.tracking.run import Run
from pipelines.tracking.tracker import Tracker

__all__ = ["Run", "Tracker"]
