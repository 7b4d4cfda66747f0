"""Train one model, evaluate its prediction sets on held-out data, and save it for deployment.

The same command with the same --out continues an interrupted run.
"""

import json
import logging
import shlex
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cpjdot.compat.settings import upgrade_stored
from cpjdot.errors import DivergedError, InputError
from cpjdot.files.storage import is_versioned_json, read_json, write_json
from cpjdot.settings import Settings
from cpjdot.settings.auto import check_makes_model
from cpjdot.settings.identity import resume_key, settings_for_resume
from pipelines.command import cli
from pipelines.command.folder_lock import locked
from pipelines.command.program import program
from pipelines.tracking import Run, Tracker

if TYPE_CHECKING:
    from cpjdot.data.samples import Task

# Under `python -m`, __name__ is "__main__", which is outside the package's logger.
logger = logging.getLogger("pipelines.train")

CHECKPOINT, STARTED, SUMMARY = "checkpoint.safetensors", "started.json", "summary.json"
OUTPUTS = (
    *(SUMMARY, CHECKPOINT, "settings.yaml", "history.json", "run.json", "model"),
    *("predictions.parquet", "validation.parquet", "splits.parquet", "classes.csv"),
    *("report.html", "plots", "ranks.safetensors"),
)


def main(argv: list[str] | None = None) -> None:
    parser = cli.new_parser("pipelines.train", __doc__)
    cli.add_data_flags(parser)
    cli.add_output_flags(parser)
    args = parser.parse_args(argv)
    settings = cli.settings_from(args)
    check_makes_model(settings.method.name)
    folder = cli.output_folder(args.out, "train")
    tracker = Tracker(args.tracking_uri, folder)
    if started := _started(folder):
        settings = settings_for_resume(settings, started, cli.changes_from(args))
    identity = resume_key(settings.flat())
    _check_folder(folder, identity)

    with locked(folder), tracker:
        from cpjdot.data.load import fingerprint
        from pipelines.report.outputs import track_results
        from pipelines.results.ranked_summary import describe_ranked
        from pipelines.results.summary import describe
        from pipelines.runs.perform import check_evaluable
        from pipelines.runs.prepare import check_data
        from pipelines.tracking.datasets import log_datasets

        data = check_data([settings])
        check_evaluable(settings, data.tasks[0])
        [task] = data.ready_tasks()
        identity["the data's content"] = content = fingerprint(task)
        _check_folder(folder, identity)
        identity = _started(folder) or identity  # it names the MLflow run, so it stays as it was
        write_json(folder / STARTED, identity)
        run = tracker.run(
            f"train-{zlib.crc32(json.dumps(identity).encode()):08x}",
            name=folder.name,
            params=settings.flat(),
            tags={"job": "train", "folder": str(folder)},
        )
        log_datasets(run, settings.data, task, content)
        is_auto = settings.method.name == "auto"
        if (folder / SUMMARY).exists():
            logger.info("The run in %s is already finished.", folder)
        elif is_auto:
            from pipelines.runs.auto import perform_auto, write_auto

            write_auto(folder, perform_auto([settings], [task]), [settings], task)
        else:
            _train(folder, settings, task, run)
        summary = read_json(folder / SUMMARY)
        print((describe_ranked if is_auto else describe)(summary), flush=True)
        for record in [] if is_auto else read_json(folder / "history.json")["history"]:
            _log_record(run, record)
        run.log_artifact(folder / "settings.yaml")
        track_results(run, folder, summary)
    print(f"\nReport: {folder / 'report.html'}\nModel:  {folder / 'model'}")
    print(f"MLflow: {tracker.ui_command()}")


def _train(folder: Path, settings: Settings, task: "Task", run: Run) -> None:
    from pipelines.runs.perform import perform_run, write_run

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
        result = perform_run(settings, task, checkpoint=checkpoint, on_report=on_report)
    except DivergedError:
        # It would only diverge again, and would bar a try with other settings in this folder.
        checkpoint.unlink(missing_ok=True)
        raise
    write_run(folder, result, task)
    checkpoint.unlink()


def _log_record(run: Run, record: Mapping[str, float]) -> None:
    run.log_metrics({k: v for k, v in record.items() if k != "step"}, step=int(record["step"]))


def _started(folder: Path) -> dict[str, Any]:
    """The identity of the run whose work is in the folder, if there is any."""
    begun = is_versioned_json(folder / STARTED) and any((folder / n).exists() for n in OUTPUTS)
    return read_json(folder / STARTED) if begun else {}


def _check_folder(folder: Path, identity: Mapping[str, Any]) -> None:
    """Refuse a folder whose contents this run would overwrite, unless they are its own."""
    taken = [name for name in OUTPUTS if (folder / name).exists()]
    if not is_versioned_json(folder / STARTED):
        taken += [STARTED] if (folder / STARTED).exists() else []
        if taken:
            raise InputError(
                f"{folder} already holds {taken[0]} of another job. Choose another --out."
            )
    started = resume_key(upgrade_stored(_started(folder)))
    changed = [key for key, value in identity.items() if started.get(key, value) != value]
    if changed:
        remedy = "Choose another --out, or undo the change."
        if SUMMARY in taken and all(key.startswith("eval.") for key in changed):
            command = shlex.join([*program("pipelines.evaluate"), str(folder)])
            remedy = f"To evaluate it differently, give the eval settings to: {command}"
        raise InputError(f"{folder} holds a run that differs in {', '.join(changed)}. {remedy}")


if __name__ == "__main__":
    cli.run_command(main)
