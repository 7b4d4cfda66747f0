"""The evaluation of stored runs, as figures and in words."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from cpjdot.conformal.calibration import level_name, rows_needed
from cpjdot.conformal.evaluation import Evaluation, evaluate
from cpjdot.conformal.summary import METRICS, format_metric, percent_range, summarize
from cpjdot.names import Caveat, counted
from pipelines.results.stored import StoredRun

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
    evaluations = [
        evaluate(
            run.heldout,
            run.settings.eval,
            seed=run.settings.seed,
            validation=run.validation,
            class_groups=run.class_groups,
            conflicts=run.conflicts,
            curve=curve,
        )
        for run in runs
    ]
    summary = {"method": runs[0].method, **summarize(evaluations)}
    if any(run.transductive for run in runs):
        summary["guarantee"] = TRANSDUCTIVE
    summary["notices"] += dict.fromkeys(text for run in runs for text in run.heldout.notices)
    found = dict.fromkeys(text for run in runs for text in run.notices)
    summary["notices"] += [text for text in found if isinstance(text, Caveat)]
    summary["data_notices"] = list(found)
    summary["runs"] = [_run_summary(*pair) for pair in zip(runs, evaluations, strict=True)]
    return Results(runs, evaluations, summary)


def levels(summary: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """The figures at each α, starting with `eval.alpha`."""
    return [summary, *summary["extra_levels"]]


def describe_protocol(summary: Mapping[str, Any]) -> str:
    calibration = {"marginal": "marginal", "class": "per-class", "class_group": "per-class-group"}
    runs = f"{len(summary['runs'])} runs × " if len(summary["runs"]) > 1 else ""
    return (
        f"{summary['variant']}, {calibration[summary['calibration']]} calibration; "
        f"{runs}{summary['repeats']} splits into {summary['calibration_rows']:,} calibration and "
        f"{summary['test_rows']:,} test rows"
    )


def describe_range(level: Mapping[str, Any], calibration: str) -> str:
    """How far coverage can stray, in a sentence."""
    law = level["coverage_range"]
    asked = level["alpha"], level.get("confidence")
    if law["calibration_rows"] < rows_needed(*asked):
        return f"There are too few calibration rows for {level_name(*asked)}: sets are full."
    rows, unit = f"{law['calibration_rows']:,} rows", "rows"
    if calibration != "marginal":
        rows += f" of {law['stratum']} (the scarcest with a finite threshold)"
        unit += f" per {calibration.replace('_', ' ')}"
    text = (
        f"Calibrating once on {rows} gives a long-run coverage of {percent_range(*law['future'])}, "
        f"with probability {law['confidence']:.0%}."
    )
    text += f" On all {law['all_rows']:,}, it is {percent_range(*law['future_with_all_rows'])}."
    if needs := [f"±{need['margin']:.1%} takes {need['rows']:,}" for need in law["tighter"]]:
        text += f" To tighten that, in labelled {unit}: {'; '.join(needs)}."
    return text


def figure_lines(summary: Mapping[str, Any]) -> list[str]:
    names = [name for name in METRICS if name in summary]
    rows = [["", *(f"α = {level['alpha']:g}" for level in levels(summary))]]
    for name in names:
        rows.append([METRICS[name], *(mean_and_std(name, level) for level in levels(summary))])
    return ["  " + "".join(f"{cell:<21}" for cell in row).rstrip() for row in rows]


def describe(summary: Mapping[str, Any]) -> str:
    """The answer, for the terminal."""
    lines = [f"Method: {summary['method']}"] if summary["method"] else []
    lines += [f"Score: {describe_protocol(summary)}", "", *figure_lines(summary), ""]
    if len(summary["runs"]) > 1:
        size = summary["set_size"]
        lines.append(
            f"Set size varies by ± {size['std_between_seeds']:.2f} between seeds and "
            f"± {size['std_between_splits']:.2f} between splits."
        )
    lines += [summary["guarantee"], describe_range(summary, summary["calibration"])]
    lines += [f"Notice: {notice}" for notice in summary["notices"]]
    if count := len(summary["data_notices"]):
        lines.append(f"The data check left {counted(count, 'notice')}: see the report.")
    return "\n".join(lines)


def mean_and_std(name: str, level: Mapping[str, Any]) -> str:
    return " ± ".join(format_metric(name, level[name][key]) for key in ("mean", "std"))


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
