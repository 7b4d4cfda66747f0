"""Search for the settings that give the smallest prediction sets, and save the resulting model.

With --config auto, the best few trials join the model. Otherwise the winner is trained again.
Run the same command again with the same --out to resume it, or with more --trials to extend it.
"""

import argparse
import atexit
import gc
import logging
import math
import re
import shlex
import sys
import time
from collections.abc import Sequence
from contextlib import chdir
from pathlib import Path

from cpjdot.errors import InputError
from cpjdot.settings import Settings
from cpjdot.settings.protocols import check_makes_model
from pipelines.cluster.connection import lasting_folder, open_cluster
from pipelines.cluster.flags import add_ray_flags
from pipelines.command import cli
from pipelines.command.program import program
from pipelines.tracking import Tracker
from pipelines.tracking.store import without_credentials
from tune.jobs import SweepError
from tune.space import default_space, fitted_to, load_space
from tune.sweep.folder import MANIFEST, claim_folder, sweep_settings

logger = logging.getLogger("tune.search")

UNIT_SECONDS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}


def new_parser() -> argparse.ArgumentParser:
    parser = cli.new_parser("tune.search", __doc__)
    cli.add_data_flags(parser)
    cli.add_output_flags(parser)
    add = parser.add_argument_group("search").add_argument
    add(
        "--space",
        metavar="NAME_OR_FILE",
        help="the settings to tune (default: crm, the weights of the training loss)",
    )
    add(
        "--trials",
        type=cli.positive_int,
        default=20,
        metavar="N",
        help="choices of settings to try, in all (default: 20)",
    )
    add(
        "--time-budget",
        type=_seconds,
        default=math.inf,
        metavar="TIME",
        help="end the search after this long, such as 90s, 30m or 2h; retraining follows",
    )
    add("--no-prune", action="store_true", help="let weak trials run to their end")
    add(
        "--seeds",
        type=cli.positive_int,
        default=3,
        metavar="N",
        help="fresh seeds on which the winner and a baseline are retrained (default: 3)",
    )
    add(
        "--pick", type=int, metavar="TRIAL", help="deploy this trial of the search in --out instead"
    )
    add(
        "--storage",
        type=Path,
        metavar="FOLDER",
        help="for checkpoints; all nodes must share it (default: within --out)",
    )
    add_ray_flags(parser)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    started = time.monotonic()
    argv = list(sys.argv[1:] if argv is None else argv)
    args = new_parser().parse_args(argv)
    settings = _pinned(cli.settings_from(args))
    with chdir(lasting_folder()):
        out = cli.output_folder(args.out, "search")
        storage = args.storage and cli.local_path(args.storage, "--storage")
        tracker = Tracker(args.tracking_uri, out)
    given = cli.changes_from(args)
    settings = sweep_settings(out, settings, given)
    check_makes_model(settings.method.name)
    cli.suggest_auto(args)
    space = load_space(args.space or default_space(settings), settings)
    if args.pick is not None and not settings.protocol.search_may_choose:
        raise InputError(
            "--pick would choose by the labels that calibrate, and void the guarantee. A model of "
            "--config auto holds several trials, and weighs them itself."
        )
    settings = fitted_to(settings, space)
    if args.pick is not None and not (out / MANIFEST).exists():
        raise InputError(
            "--pick chooses among finished trials. Give their search's folder as --out."
        )
    flags = [*map(without_credentials, argv), *([] if args.out else ["--out", str(out)])]
    again = shlex.join([*program("tune.search"), *flags])

    try:
        with claim_folder(out, settings, space) as folder, tracker:
            with open_cluster(args) as cluster:
                # Ray and MLflow start up during these imports.
                from tune.sweep.kinds import search_kind
                from tune.sweep.launch import Sweep

                sweep = Sweep(
                    folder,
                    settings,
                    space,
                    tracker,
                    cluster,
                    storage=storage,
                    pick=args.pick,
                    given=given,
                )
                kind = search_kind(sweep, prune=not args.no_prune, seeds=args.seeds)
                total = args.trials if args.pick is None else 0
                result = sweep.complete(total, kind, deadline=started + args.time_budget)
            print(result, flush=True)
    except SweepError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except (KeyboardInterrupt, OSError):
        if (out / MANIFEST).exists():
            logger.info("Finished trials are kept. To go on: %s", again)
        raise

    if len(space.objectives) > 1 and args.pick is None:
        print(f"Other point   {again} --pick TRIAL")
    print(f"MLflow model  {sweep.run.model_uri}")
    print(f"MLflow UI     {tracker.ui_command()}")
    if link := sweep.progress.comparison_link():
        print(f"Its trials    {link}")
    return 0


def _pinned(settings: Settings) -> Settings:
    """Fix what must not vary between trials, seeds and working folders.

    With the split fixed, a fresh training seed cannot move validation rows into the held-out part.
    """
    changes: dict[str, object] = {}
    if settings.data.split_seed is None:
        changes["data.split_seed"] = settings.seed
    if (weights := Path(settings.model.weights).expanduser()).is_file():
        changes["model.weights"] = str(weights.resolve())
    return settings.override(changes)


def _seconds(text: str) -> float:
    match = re.fullmatch(r"(\d+\.?\d*) ?([smhd]?)", text.strip().lower())
    if match is None or not float(match[1]):
        raise argparse.ArgumentTypeError(f"needs a time such as 90s, 30m or 2h, not {text!r}")
    return float(match[1]) * UNIT_SECONDS[match[2]]


if __name__ == "__main__":
    atexit.register(gc.freeze)  # A last garbage collection would only delay the exit.
    cli.run_command(main)
