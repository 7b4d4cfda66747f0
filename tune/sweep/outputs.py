"""What a sweep leaves behind: its files, its parent run in MLflow, and the lines it prints."""

import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pyarrow as pa

from cpjdot.conformal.summary import METRICS
from cpjdot.files.storage import write_parquet, write_text
from cpjdot.predictor.folder import read_model, write_model
from cpjdot.settings.loading import dump_settings
from pipelines.mlflow_model import save_mlflow_model
from pipelines.report import page
from pipelines.report.evaluation import evaluation_sections
from pipelines.report.outputs import track_results, write_results
from pipelines.results.summary import Results, describe_protocol, describe_range, mean_and_std
from pipelines.tracking import Run
from tune.space import Space
from tune.sweep.backbones import backbone_figures, describe_backbones
from tune.sweep.gain import Gain
from tune.sweep.progress import brief, describe_metrics, describe_point
from tune.sweep.report import count_states, front_plot, search_sections
from tune.trials import Trial, front, state_counts

COMPARED = ("set_size", "coverage", "accuracy", "conflict_rate")
BASELINE_NAMES = {"st": "S+T", "source": "source only"}


@dataclass(frozen=True)
class Outcome:
    """A finished sweep. `results` are the winner's on held-out rows; its first run is deployed."""

    space: Space
    trials: Sequence[Trial]
    winner: Trial
    importances: Mapping[str, Mapping[str, float]]
    gain: Gain | None
    results: Results
    baseline: Results

    def summary(self) -> dict[str, Any]:
        baseline = self.baseline.summary
        return self.results.summary | {
            "baseline": {k: baseline[k] for k in ("method", *COMPARED, "runs") if k in baseline},
            "winner": _point(self.winner),
            "gain": self.gain and self.gain.summary(),
            "front": [_point(trial) for trial in front(self.trials, self.space.objectives)],
            "trials": state_counts(self.trials),
            "space": {"name": self.space.name, **self.space.describe()},
            "importances": self.importances,
            "backbones": backbone_figures(self.trials, self.space),
        }

    def comparison(self) -> list[list[str]]:
        """A header, a row for the winner and a row for the baseline."""
        ours, theirs = self.results.summary, self.baseline.summary
        names = [name for name in COMPARED if name in ours]
        return [
            ["Held-out", *(METRICS[name] for name in names)],
            [ours["method"], *(mean_and_std(name, ours) for name in names)],
            [BASELINE_NAMES[theirs["method"]], *(mean_and_std(name, theirs) for name in names)],
        ]

    def tuning(self) -> str:
        if self.gain is None:
            return "What tuning gained is unknown, since trial 0 could not be or was not retrained."
        return self.gain.describe(deployed=self.winner.number)

    def verdict(self) -> str:
        ours, theirs = (r.summary["set_size"]["mean"] for r in (self.results, self.baseline))
        name = BASELINE_NAMES[self.baseline.summary["method"]]
        if ours == theirs or not theirs:
            return f"Sets are no smaller than those of {name}."
        direction = "smaller" if ours < theirs else "larger"
        return f"Sets are {abs(ours / theirs - 1):.1%} {direction} than those of {name}."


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


def write_outcome(folder: Path, outcome: Outcome) -> None:
    """Write everything but trials.parquet, with summary.json last."""
    deployed = outcome.results.runs[0]
    write_model(folder / "model", *read_model(deployed.path / "model"))
    write_text(folder / "best.yaml", dump_settings(deployed.settings))
    if len(outcome.space.objectives) > 1:
        front_plot(outcome.trials, outcome.winner, outcome.space).save(folder / "plots/front.svg")

    answer, *details = evaluation_sections(outcome.results, folder / "plots")
    header, *rows = outcome.comparison()
    headline, *plots = answer.blocks
    beside = [page.table(header, rows), *map(page.paragraph, (outcome.verdict(), outcome.tuning()))]
    search = search_sections(outcome.trials, outcome.winner, outcome.space, outcome.importances)
    page.write_page(
        folder / "report.html",
        f"{deployed.method}, tuned over the space “{outcome.space.name}”",
        f"Trial {outcome.winner.number}, retrained on fresh seeds. "
        f"Score: {describe_protocol(outcome.results.summary)}.",
        [page.Section("", [headline, *beside, *plots]), *search, *details],
    )
    write_results(folder, replace(outcome.results, summary=outcome.summary()), report=False)


def track_outcome(run: Run, folder: Path, outcome: Outcome) -> None:
    summary = outcome.summary()
    track_results(run, folder, summary)
    baseline = summary["baseline"]
    run.log_metrics({f"baseline/{k}": baseline[k]["mean"] for k in COMPARED if k in baseline})
    for name, difference in outcome.gain.objectives.items() if outcome.gain else ():
        run.log_metrics({f"gain/{name}/{k}": v for k, v in difference._asdict().items()})
    run.log_artifact(folder / "best.yaml")
    track_winner(run, folder, outcome.winner)


def track_winner(run: Run, folder: Path, winner: Trial) -> None:
    # Tags, not parameters: an extended sweep may have another winner.
    best = {f"best.{key}": value for key, value in winner.parameters.items()}
    run.set_tags({"best_trial": winner.number, **best})
    run.log_artifact(folder / "trials.parquet")
    with tempfile.TemporaryDirectory() as scratch:
        save_mlflow_model(folder / "model", Path(scratch) / "model")
        run.log_model(Path(scratch) / "model")


def describe_outcome(folder: Path, outcome: Outcome) -> str:
    space, winner, summary = outcome.space, outcome.winner, outcome.results.summary
    lines = ["", count_states(outcome.trials) + "."]
    if len(space.objectives) > 1:
        lines.append("The front, on validation rows:")
        lines += [
            f"  {'>' if trial == winner else ' '} trial {trial.number:<3} "
            f"{describe_metrics(trial.metrics, space.objectives)}  "
            f"{describe_point(trial.parameters)}"
            for trial in front(outcome.trials, space.objectives)
        ]
    lines += [*describe_backbones(outcome.trials, space), outcome.tuning()]
    width = max(map(len, winner.parameters))
    lines.append(f"Settings of trial {winner.number}:")
    lines += [f"  {key:<{width}}  {brief(value)}" for key, value in winner.parameters.items()]
    lines += ["", f"At α = {summary['alpha']:g}, with {describe_protocol(summary)}:"]
    lines += [
        "  " + "".join(f"{cell:<17}" for cell in row).rstrip() for row in outcome.comparison()
    ]
    lines += [outcome.verdict(), describe_range(summary, summary["calibration"])]
    lines += [f"Notice: {notice}" for notice in summary["notices"]]
    files = {"Report": "report.html", "Settings": "best.yaml", "Model": "model"}
    return "\n".join([*lines, "", *(f"{what:<14}{folder / name}" for what, name in files.items())])


def _point(trial: Trial) -> dict[str, Any]:
    return {"trial": trial.number, "parameters": trial.parameters, "validation": trial.metrics}


def _column(values: list[Any]) -> pa.Array:
    """Text, if a setting mixes kinds of values, as `auto` and numbers do."""
    try:
        return pa.array(values)
    except (pa.ArrowInvalid, pa.ArrowTypeError):
        return pa.array([str(value) for value in values])
