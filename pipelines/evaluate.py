"""Evaluate prediction sets over repeated calibration/test splits, without running a model."""

import argparse
from pathlib import Path
from typing import Any

from cpjdot.errors import InputError
from cpjdot.settings import Settings
from cpjdot.settings.loading import load_settings
from pipelines.command import cli
from pipelines.command.folder_lock import locked
from pipelines.tracking import Tracker

# These say how to read a prediction table. A run's rows and groups were fixed when it trained.
TABLE_SETTINGS = ("data.group_by", "data.label_column", "data.use_splits")
DATA_SETTINGS = ("data.class_groups", "data.conflicts", "data.encoding", *TABLE_SETTINGS)
EVALUATED_SETTINGS = ("seed", "eval.", *DATA_SETTINGS)
OUTPUTS = ("summary.json", "report.html", "splits.parquet", "classes.csv", "plots", "run.json")


def main(argv: list[str] | None = None) -> None:
    parser = cli.new_parser("pipelines.evaluate", __doc__)
    parser.add_argument(
        "inputs",
        nargs="+",
        type=Path,
        metavar="INPUT",
        help="a run's folder or a prediction table; several are taken as seeds of one setting",
    )
    cli.add_protect_flag(parser)
    cli.add_output_flags(parser)
    args = parser.parse_args(argv)
    changes = _changes(args)
    inputs = [path.expanduser() for path in args.inputs]
    for path in inputs:
        if not path.exists():
            raise InputError(f"{path} does not exist. Give a run's folder or a prediction table.")
        if path.is_dir() and (fixed := [k for k in TABLE_SETTINGS if k in cli.changes_from(args)]):
            raise InputError(
                f"{fixed[0]} applies to a prediction table, and {path} is a run, whose split is "
                "fixed. Train again with that setting."
            )
    folder = cli.output_folder(args.out, "evaluate")
    if taken := [name for name in OUTPUTS if (folder / name).exists()]:
        raise InputError(
            f"{folder} already holds results ({taken[0]}). Choose another --out, or leave it out."
        )

    tracker = Tracker(args.tracking_uri, folder)
    with locked(folder), tracker:
        from pipelines.report.outputs import track_results

        evaluated, summary = _evaluate(inputs, changes, folder)
        settings = evaluated.flat()
        run = tracker.run(
            "evaluate",
            name=folder.name,
            params={k: value for k, value in settings.items() if k.startswith(EVALUATED_SETTINGS)},
            tags={"job": "evaluate", "inputs": [str(path.resolve()) for path in inputs]},
        )
        if summary["method"]:
            run.log_params({"method.name": summary["method"]})
        track_results(run, folder, summary, pictures=evaluated.eval.track_pictures)
    print(f"\nReport: {folder / 'report.html'}\nMLflow: {tracker.ui_command()}")


def _evaluate(
    inputs: list[Path], changes: dict[str, Any], folder: Path
) -> tuple[Settings, dict[str, Any]]:
    """Write and print the results, and return the settings that they hold for."""
    from pipelines.report.outputs import write_results
    from pipelines.results.stored import read_runs
    from pipelines.results.summary import evaluate_stored
    from pipelines.results.words import describe

    results = evaluate_stored(read_runs(inputs, changes))
    summary = write_results(folder, results)
    print(describe(summary), flush=True)
    return results.runs[0].settings, summary


def _changes(args: argparse.Namespace) -> dict[str, Any]:
    """Only what the user gave, so that a run's other settings stay its own."""
    changes = cli.changes_from(args)
    alphas = changes.get("eval.alpha")
    if isinstance(alphas, str) and "," in alphas and all("." in a for a in alphas.split(",")):
        alphas = alphas.split(",")
    if isinstance(alphas, list) and alphas:
        changes |= {"eval.alpha": alphas[0], "eval.extra_alphas": alphas[1:]}
    for key in changes:
        if not key.startswith(EVALUATED_SETTINGS):
            Settings().override({key: changes[key]})  # a typing mistake gets its own message
            raise InputError(
                f"Setting {key} cannot change predictions that are already stored. Evaluation "
                f"takes seed, eval.*, {', '.join(DATA_SETTINGS)}."
            )
    settings, given = load_settings(args.config, changes).flat(), set(changes)
    if args.config is not None:
        defaults = Settings().flat()
        given |= {k for k in settings if k.startswith("eval.") or settings[k] != defaults.get(k)}
    return {k: v for k, v in settings.items() if k in given and k.startswith(EVALUATED_SETTINGS)}


if __name__ == "__main__":
    cli.run_command(main)
