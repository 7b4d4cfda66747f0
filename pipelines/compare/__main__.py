"""Compare methods on one task or a grid of tasks, over several seeds, and write the tables.

--config names a task or a grid. The same command with the same --out continues or extends it.
"""

import argparse
import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, chdir, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from cpjdot.errors import InputError
from pipelines.cluster.connection import add_ray_flags, lasting_folder, open_cluster
from pipelines.command import cli
from pipelines.compare.folder import ComparisonFolder, claim_folder
from pipelines.compare.grid import read_grid
from pipelines.compare.jobs import outline
from pipelines.compare.plan import SEARCH_SEED, Plan, make_plan
from pipelines.tracking import Tracker

if TYPE_CHECKING:
    from cpjdot.data.samples import Task
    from pipelines.runs.prepare import CheckedData

logger = logging.getLogger("pipelines.compare")


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    changes = cli.changes_from(args)
    ends = [Path(changes[key]).stem for key in ("data.source", "data.target") if changes.get(key)]
    lone_task = "→".join(ends) or Path(args.config or "mnist-digits").stem
    plan = make_plan(
        read_grid(args.config, lone_task),
        changes,
        methods=args.methods,
        reference=args.reference,
        seeds=args.seeds,
        trials=args.trials,
    )
    with chdir(lasting_folder()):
        out = cli.output_folder(args.out, "compare")
        tracker = Tracker(args.tracking_uri, out)
    if args.dry_run:
        print(_listing(plan, ComparisonFolder(out, plan)))
        return 0
    with claim_folder(out, plan) as folder, tracker:
        try:
            failed = _compare(args, plan, folder, tracker)
        except KeyboardInterrupt:
            logger.info("Finished jobs are kept. To go on, repeat the command with --out %s", out)
            raise
    print(f"Tables: {out / 'tables.md'} (also .tex and .csv)\nReport: {out / 'report.html'}")
    print(f"MLflow: {tracker.ui_command()}")
    return int(failed)


def _parser() -> argparse.ArgumentParser:
    parser = cli.new_parser("pipelines.compare", __doc__)
    cli.add_data_flags(parser)
    add = parser.add_argument
    add("--methods", type=_names, metavar="A,B", help="default: the grid's, else all")
    add("--seeds", type=cli.positive_int, metavar="N", help="default: the grid's, else 5")
    add(
        "--trials",
        type=lambda text: 0 if text == "0" else cli.positive_int(text),
        default=0,
        metavar="N",
        help="search trials for each method on each task (default: 0)",
    )
    add("--reference", metavar="METHOD", help="pair others with it (default: the grid's, else st)")
    add("--dry-run", action="store_true", help="list the jobs, without reading any data")
    cli.add_output_flags(parser)
    add_ray_flags(parser)
    return parser


def _names(text: str) -> list[str]:
    if names := [name.strip() for name in text.split(",") if name.strip()]:
        return names
    raise argparse.ArgumentTypeError("needs one or more names, such as st,cpjdot-plus")


def _listing(plan: Plan, folder: ComparisonFolder) -> str:
    jobs = list(outline(plan, folder.record))
    lines = [f"{job}{'  (finished)' if finished else ''}" for job, finished in jobs]
    trials = sum(job.is_trial for job, _ in jobs)
    total = (
        f"{len(jobs)} jobs: {len(plan.tasks)} × {len(plan.methods)} × {len(plan.seeds)} runs "
        f"(tasks × methods × seeds) and {trials} search trials. "
        f"{sum(finished for _, finished in jobs)} are finished."
    )
    return "\n".join([*lines, total])


def _compare(
    args: argparse.Namespace, plan: Plan, folder: ComparisonFolder, tracker: Tracker
) -> bool:
    """Run the missing jobs, and write and print the tables. True if a reported run failed."""
    jobs = list(outline(plan, folder.record))
    with ExitStack() as exits:
        # Ray starts while the data is read, and not at all if only the tables are to be rebuilt.
        idle = all(finished for _, finished in jobs)
        cluster = None if idle else exits.enter_context(open_cluster(args))
        data = _check(plan)

        from pipelines.compare.formats import markdown
        from pipelines.compare.logbook import Logbook
        from pipelines.compare.outputs import FILES, gather_results, write_outputs
        from pipelines.compare.schedule import Scheduler
        from pipelines.compare.tables import describe

        if cluster is not None:
            cluster.connect({settings.model.backbone for settings in plan.tasks.values()})
            for label, settings in plan.tasks.items():
                cluster.check_inputs(settings, data[label].tasks[0])
            if any(checked.trains_on_images for checked in data.values()):
                cluster.check_storage(folder.path, "Give --out a folder that every node shares.")
        tasks = _prepare(plan, data, folder)
        folder.save_manifest()
        logbook = Logbook(tracker, plan)
        for job, finished in jobs:
            if finished and (record := folder.record(job)):
                logbook.log_job(job, record)
        if cluster is not None:
            Scheduler(plan, tasks, folder, cluster, logbook.log_job).run()

    results = gather_results(plan, folder)
    tables = write_outputs(folder.path, plan.name, results)
    logbook.log_results(results, [folder.path / name for name in FILES])
    shown = tables[: 2 if len(plan.tasks) > 1 else 1] + (tables[-1:] if results.failed else [])
    print(markdown(describe(results), shown))
    return bool(results.failed)


def _check(plan: Plan) -> dict[str, "CheckedData"]:
    """Read and check every task before any is embedded, and split it once for each seed."""
    from pipelines.runs.perform import check_evaluable
    from pipelines.runs.prepare import check_data

    data = {}
    for label, settings in plan.tasks.items():
        logger.info("Task %s", label)
        # The search's split is always drawn: launches that share no other seed still share it.
        seeds = [*plan.seeds, SEARCH_SEED]
        with _naming(label):
            data[label] = check_data([settings.override({"seed": seed}) for seed in seeds])
            for entry in plan.entries:
                if entry.task == label:
                    check_evaluable(entry.settings, data[label].tasks[0])
            if plan.trials and not len(data[label].tasks[-1].validation):
                raise InputError("--trials needs validation rows, and there are none. Add some.")
    return data


def _prepare(
    plan: Plan, data: Mapping[str, "CheckedData"], folder: ComparisonFolder
) -> dict[tuple[str, int], "Task"]:
    from cpjdot.data.load import fingerprint

    tasks = {}
    for label, checked in data.items():
        with _naming(label):
            splits = dict(zip([*plan.seeds, SEARCH_SEED], checked.ready_tasks(), strict=True))
        folder.bind_data(label, {seed: fingerprint(task) for seed, task in splits.items()})
        splits[SEARCH_SEED] = splits[SEARCH_SEED].without_heldout()
        tasks.update({(label, seed): task for seed, task in splits.items()})
    return tasks


@contextmanager
def _naming(task: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"Task {task}: {error}") from None


if __name__ == "__main__":
    cli.run_command(main)
