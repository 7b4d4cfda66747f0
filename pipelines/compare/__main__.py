"""Compare methods on one task or a grid of tasks, over several seeds, and write the tables.

--config names a task or a grid. The same command with the same --out continues or extends it.
"""

import argparse
import logging
import sys
from collections.abc import Sequence
from contextlib import chdir, nullcontext
from pathlib import Path

from pipelines.cluster.connection import lasting_folder, open_cluster
from pipelines.cluster.flags import add_ray_flags
from pipelines.command import cli
from pipelines.tracking import Tracker
from tune.comparison.folder import ComparisonFolder, claim_folder, read_manifest
from tune.comparison.grid import read_grid
from tune.comparison.jobs import outline
from tune.comparison.plan import Plan, make_plan
from tune.jobs import SweepError

logger = logging.getLogger("pipelines.compare")


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    changes = cli.changes_from(args)
    given = [changes[key] for key in ("data.source", "data.target") if changes.get(key)]
    ends = [
        "+".join(Path(p).stem for p in ([end] if isinstance(end, str) else end)) for end in given
    ]
    lone_task = "→".join(ends) or Path(args.config or "mnist-digits").stem
    with chdir(lasting_folder()):
        out = cli.output_folder(args.out, "compare")
        tracker = Tracker(args.tracking_uri, out)
    plan = make_plan(
        read_grid(args.config, lone_task).with_tasks(args.tasks),
        changes,
        methods=args.methods,
        reference=args.reference,
        seeds=args.seeds,
        trials=args.trials,
        paper_evaluation=args.paper_evaluation,
        manifest=read_manifest(out),
    )
    if args.dry_run:
        print(_listing(plan, ComparisonFolder(out, plan)))
        return 0
    with claim_folder(out, plan) as folder, tracker:
        # Ray starts while the data is read, and not at all if only the tables are to be rebuilt.
        idle = all(finished for _, finished in outline(plan, folder.record))
        try:
            with nullcontext() if idle else open_cluster(args) as cluster:
                from tune.comparison.launch import compare

                tables, failed = compare(plan, folder, tracker, cluster)
        except SweepError as error:
            print(f"error: {error}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            logger.info("Finished jobs are kept. To go on, repeat the command with --out %s", out)
            raise
        print(tables, flush=True)
    print(f"Tables: {out / 'tables.md'} (also .tex and .csv)\nReport: {out / 'report.html'}")
    print(f"MLflow: {tracker.ui_command()}")
    return int(failed)


def _parser() -> argparse.ArgumentParser:
    parser = cli.new_parser("pipelines.compare", __doc__)
    cli.add_data_flags(parser)
    add = parser.add_argument
    add("--methods", type=_names, metavar="A,B", help="default: the grid's, else all")
    add("--tasks", type=_names, metavar="A,B", help="run only these of the grid's tasks")
    add("--seeds", type=cli.positive_int, metavar="N", help="default: the grid's, else 5")
    add(
        "--trials",
        type=lambda text: 0 if text == "0" else cli.positive_int(text),
        default=0,
        metavar="N",
        help="search trials for each method on each task (default: 0)",
    )
    add("--reference", metavar="METHOD", help="pair others with it (default: the grid's, else st)")
    add(
        "--paper-evaluation",
        action="store_true",
        help="also report deterministic APS without a temperature, from the stored predictions",
    )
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


if __name__ == "__main__":
    cli.run_command(main)
