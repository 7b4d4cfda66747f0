"""What a sweep leaves behind: its files, its parent run in MLflow, and the lines it prints."""

import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pyarrow as pa

from cpjdot.files.storage import write_parquet
from pipelines.mlflow_model import save_mlflow_model
from pipelines.report.extras import Extras
from pipelines.report.outputs import track_results, write_results
from pipelines.results.summary import Results
from pipelines.results.words import describe
from pipelines.tracking import Run
from tune.importance import importances
from tune.space import Space
from tune.sweep.backbones import backbone_figures, describe_backbones
from tune.sweep.progress import describe_metrics, describe_point
from tune.sweep.report import count_states, front_plot, search_sections
from tune.trials import Trial, front, state_counts


@dataclass(frozen=True)
class Outcome:
    """What came of a search. `results` are those of the model that it deploys.

    `origin` says which rows the trials' figures are from. `lines` are printed before the results,
    `metrics` go to MLflow, and `files` are further ones in the folder, by what they hold.
    `local_files` name samples, and so stay out of MLflow.
    `noise` is the standard error of a trial's objective, if the rows give one.
    """

    winner: Trial
    results: Results
    origin: str
    extras: Extras
    lines: Sequence[str] = ()
    metrics: Mapping[str, float] = field(default_factory=dict)
    files: Mapping[str, str] = field(default_factory=dict)
    noise: Mapping[str, float] = field(default_factory=dict)
    local_files: Mapping[str, str] = field(default_factory=dict)


def end_sweep(
    folder: Path, space: Space, trials: Sequence[Trial], outcome: Outcome, run: Run
) -> str:
    """Write and track the results, with summary.json last, and return the text to print."""
    winner = outcome.winner
    shares = {
        name: importances(space, trials, name, outcome.noise.get(name, 0))
        for name in space.objectives
    }
    figures = {
        "winner": _point(winner),
        "front": [_point(trial) for trial in front(trials, space.objectives)],
        "trials": state_counts(trials),
        "space": {"name": space.name, **space.describe()},
        "importances": shares,
        "backbones": backbone_figures(trials, space),
    }
    search = Extras(figures, (), search_sections(trials, winner, space, shares, outcome.origin))
    if len(space.objectives) > 1:
        front_plot(trials, winner, space).save(folder / "plots/front.svg")
    title = f"{outcome.results.summary['method']}, tuned over the space “{space.name}”"
    summary = write_results(folder, outcome.results, outcome.extras + search, title=title)
    _track(run, folder, summary, outcome)

    lines = ["", f"{count_states(trials)}.", *_front_lines(trials, winner, space)]
    lines += [*describe_backbones(trials, space), *outcome.lines, "", describe(summary), ""]
    files = {**outcome.local_files, "Report": "report.html", **outcome.files, "Model": "model"}
    return "\n".join([*lines, *(f"{what:<14}{folder / name}" for what, name in files.items())])


def write_trials(path: Path, trials: Sequence[Trial], space: Space) -> None:
    metrics = dict.fromkeys([*space.objectives, *(name for t in trials for name in t.metrics)])
    columns = {
        "trial": pa.array([t.number for t in trials], pa.int64()),
        "state": pa.array([t.state for t in trials], pa.string()),
        **{key: _column([t.parameters[key] for t in trials]) for key in space.parameters},
        **{name: pa.array([t.metrics.get(name) for t in trials], pa.float64()) for name in metrics},
        "steps": pa.array([t.latest.get("step") for t in trials], pa.int64()),
        "train_seconds": pa.array([t.latest.get("train_seconds") for t in trials], pa.float64()),
        "cause": pa.array([t.cause for t in trials], pa.string()),
        "started": pa.array([t.started for t in trials], pa.timestamp("us")),
        "ended": pa.array([t.ended for t in trials], pa.timestamp("us")),
        **{
            name: pa.array([t.worker.get(name) for t in trials], pa.string())
            for name in ("host", "node", "gpus", "device")
        },
    }
    write_parquet(path, pa.table(columns))


def _track(run: Run, folder: Path, summary: Mapping[str, Any], outcome: Outcome) -> None:
    pictures = outcome.results.runs[0].settings.eval.track_pictures
    track_results(run, folder, summary, pictures=pictures)
    if outcome.metrics:
        run.log_metrics(outcome.metrics)
    # Tags, not parameters: an extended sweep may have another winner.
    best = {f"best.{key}": value for key, value in outcome.winner.parameters.items()}
    run.set_tags({"best_trial": outcome.winner.number, **best})
    for name in (*outcome.files.values(), "trials.parquet"):
        run.log_artifact(folder / name)
    with tempfile.TemporaryDirectory() as scratch:
        save_mlflow_model(folder / "model", Path(scratch) / "model")
        run.log_model(Path(scratch) / "model")


def _front_lines(trials: Sequence[Trial], winner: Trial, space: Space) -> list[str]:
    points = [
        f"  {'>' if trial == winner else ' '} trial {trial.number:<3} "
        f"{describe_metrics(trial.metrics, space.objectives)}  {describe_point(trial.parameters)}"
        for trial in front(trials, space.objectives)
    ]
    title = "Trials that no other beats on every objective, on validation rows:"
    return [title, *points] if len(space.objectives) > 1 else []


def _point(trial: Trial) -> dict[str, Any]:
    return {"trial": trial.number, "parameters": trial.parameters, "validation": trial.metrics}


def _column(values: list[Any]) -> pa.Array:
    """Text, if a setting mixes kinds of values, as `auto` and numbers do."""
    try:
        return pa.array(values)
    except (pa.ArrowInvalid, pa.ArrowTypeError):
        return pa.array([str(value) for value in values])
