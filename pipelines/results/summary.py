"""The evaluation of stored runs, and its summary."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cpjdot.conformal.measurement import Evaluation
from cpjdot.conformal.summary import summarize
from cpjdot.names import Caveat
from cpjdot.settings.data import BUILT_IN
from pipelines.results.ranked import label_uses
from pipelines.results.run import StoredRun

TRANSDUCTIVE = (
    "Training saw the held-out samples, though not their labels. Coverage holds among them, and is "
    "not guaranteed for new samples until the model is recalibrated on ones that it has not seen."
)


@dataclass(frozen=True)
class Results:
    """One evaluation per run, and the `summary` of them all, as in summary.json."""

    runs: Sequence[StoredRun]
    evaluations: Sequence[Evaluation]
    summary: dict[str, Any]


def evaluate_stored(runs: Sequence[StoredRun], *, curve: bool = True) -> Results:
    evaluations = [run.evaluate(curve=curve) for run in runs]
    summary = {"method": runs[0].method, "data": _data(runs), **summarize(evaluations)}
    if any(run.transductive for run in runs):
        summary["guarantee"] = TRANSDUCTIVE
    summary["notices"] += dict.fromkeys(text for run in runs for text in run.heldout.notices)
    found = dict.fromkeys(text for run in runs for text in run.notices)
    summary["notices"][:0] = (text for text in found if isinstance(text, Caveat))
    summary["data_notices"] = list(found)
    summary["runs"] = [_run_summary(*pair) for pair in zip(runs, evaluations, strict=True)]
    if (ranking := runs[0].ranking) is not None:
        summary["uses"] = label_uses(runs[0].part_rows, ranking)
        summary["train_seconds"] = summary["runs"][0]["train_seconds"]
    return Results(runs, evaluations, summary)


def levels(summary: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """The figures at each α, starting with `eval.alpha`."""
    return [summary, *summary["extra_levels"]]


def _data(runs: Sequence[StoredRun]) -> dict[str, list[str]]:
    """Name the inputs, by their role."""
    if runs[0].method is None:
        return {"predictions": [str(run.path) for run in runs]}
    data = runs[0].settings.data
    sources, target = data.inputs()
    inputs = {"source": sources, "target": [target], "labels": list(data.label_files)}
    return {
        role: [name if name in BUILT_IN else str(Path(data.root or "", name)) for name in names]
        for role, names in inputs.items()
        if names
    }


def _run_summary(run: StoredRun, evaluation: Evaluation) -> dict[str, Any]:
    return {
        "path": str(run.path),
        "seed": run.settings.seed,
        "temperature": evaluation.temperature,
        "temperature_rows": evaluation.temperature_rows,
        "shares": evaluation.shares and list(evaluation.shares),
        "part_rows": run.part_rows,
        "train_seconds": run.history[-1]["train_seconds"] if run.history else None,
        **{name: float(values[0].mean()) for name, values in evaluation.metrics().items()},
    }
