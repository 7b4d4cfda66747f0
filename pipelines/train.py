"""Train one model, evaluate its prediction sets, and save it for deployment.

With --config auto, it also writes sets.csv, with a set for each unlabelled sample of the target.
The same command with the same --out continues an interrupted run. After more of the target has been
labelled, it trains again, keeps the earlier result, and shows both.
"""

import logging
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from cpjdot.errors import DivergedError
from cpjdot.files.storage import read_json
from cpjdot.settings import Settings
from cpjdot.settings.protocols import check_makes_model
from pipelines.command import cli
from pipelines.command.folder_lock import locked
from pipelines.runs.folder import CHECKPOINT, SUMMARY, RunFolder
from pipelines.tracking import Run, Tracker

if TYPE_CHECKING:
    from cpjdot.data.samples import Task
    from pipelines.runs.result import RunResult

# Under `python -m`, __name__ is "__main__", which is outside the package's logger.
logger = logging.getLogger("pipelines.train")


def main(argv: list[str] | None = None) -> None:
    parser = cli.new_parser("pipelines.train", __doc__)
    cli.add_data_flags(parser)
    cli.add_output_flags(parser)
    args = parser.parse_args(argv)
    settings = cli.settings_from(args)
    check_makes_model(settings.method.name)
    cli.suggest_auto(args)
    path = cli.output_folder(args.out, "train")
    tracker = Tracker(args.tracking_uri, path)
    with locked(path):
        folder = RunFolder(path, settings, cli.changes_from(args))
        with tracker:
            _complete(folder, tracker)
    print(f"\nSets:   {path / 'sets.csv'}" if (path / "sets.csv").exists() else "")
    print(f"Report: {path / 'report.html'}\nModel:  {path / 'model'}")
    print(f"MLflow: {tracker.ui_command()}")


def _complete(folder: RunFolder, tracker: Tracker) -> None:
    """Do what the run still lacks, and print and track its results."""
    from cpjdot.data.load import fingerprint
    from pipelines.report.outputs import track_results, write_results
    from pipelines.results.stored import read_runs
    from pipelines.results.summary import evaluate_stored
    from pipelines.results.words import describe
    from pipelines.runs.backlog import with_backlog
    from pipelines.runs.before_and_after import before_and_after
    from pipelines.runs.perform import check_evaluable, save_run
    from pipelines.runs.prepare import check_data
    from pipelines.tracking.datasets import log_datasets

    path, settings = folder.path, folder.settings
    data = check_data([settings])
    check_evaluable(settings, data.tasks[0])
    [task] = data.ready_tasks()
    folder.bind_data(content := fingerprint(task), task)
    tags = {"job": "train", "folder": str(path)}
    run = tracker.run(folder.run_key, name=path.name, params=settings.flat(), tags=tags)
    log_datasets(run, settings.data, task, content)
    if folder.finished:
        logger.info("The run in %s is already finished.", path)
        [stored] = read_runs([path], {})
        # Measured again, since the summary of an earlier release lacks some figures.
        summary = read_json(path / SUMMARY) | evaluate_stored([stored], curve=False).summary
        history = stored.history
    else:
        result = with_backlog(path, _train(path, settings, task, run), task)
        results = save_run(path, result, task)
        extras = result.extras + before_and_after(path, results.summary)
        summary, history = write_results(path, results, extras), result.history
        (path / CHECKPOINT).unlink(missing_ok=True)
    print(describe(summary), flush=True)
    for record in history:
        _log_record(run, record)
    run.log_artifact(path / "settings.yaml")
    track_results(run, path, summary, pictures=settings.eval.track_pictures)


def _train(folder: Path, settings: Settings, task: "Task", run: Run) -> "RunResult":
    from pipelines.runs.perform import perform_run

    def on_report(record: dict[str, float]) -> None:
        _log_record(run, record)
        progress = f"Step {record['step']:,} of {settings.train.steps:,}"
        if "validation/set_size" in record:
            progress += (
                f": validation set size {record['validation/set_size']:.2f}, "
                f"accuracy {record['validation/accuracy']:.1%}"
            )
        logger.info("%s", progress)

    checkpoint = folder / CHECKPOINT
    logger.info(
        "%s %s. If interrupted, run again with --out %s",
        "Resuming" if checkpoint.exists() else "Training",
        settings.method.name,
        shlex.quote(str(folder)),
    )
    try:
        return perform_run(settings, task, checkpoint=checkpoint, on_report=on_report)
    except DivergedError:
        # It would only diverge again, and would bar a try with other settings in this folder.
        checkpoint.unlink(missing_ok=True)
        raise


def _log_record(run: Run, record: Mapping[str, float]) -> None:
    run.log_metrics({k: v for k, v in record.items() if k != "step"}, step=int(record["step"]))


if __name__ == "__main__":
    cli.run_command(main)
