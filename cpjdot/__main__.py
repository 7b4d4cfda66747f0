"""The `cpjdot` command. It runs the same jobs as `python -m`, and works in any folder.

Jobs are named here, and not imported: a user's own `pipelines` or `tune` may be in the way.
"""

import argparse
import runpy
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

JOBS = {
    "label": ("pipelines.label", "draw a random sample of the target, and label it"),
    "check": ("pipelines.check", "describe the data, without training"),
    "train": ("pipelines.train", "train one model, evaluate its sets and save it"),
    "search": ("tune.search", "search for the settings with the smallest sets"),
    "compare": ("pipelines.compare", "compare methods over tasks and seeds"),
    "evaluate": ("pipelines.evaluate", "evaluate runs, or anybody's prediction table"),
    "predict": ("pipelines.predict", "give new samples their sets"),
    "audit": ("pipelines.audit", "test whether a model's promise holds on new samples"),
    "recalibrate": ("pipelines.recalibrate", "calibrate a model on new labels, or protect a class"),
    "export": ("pipelines.export", "write a model for MLflow to serve"),
    "embed": ("pipelines.embed", "turn images into a feature table"),
    "tracking": ("pipelines.tracking", "send MLflow the results that it missed"),
}
ROOT = Path(__file__).resolve().parents[1]
COMMON_NAMES = ("pipelines", "pipelines.py", "tune", "tune.py")


def main() -> None:
    jobs = "\n".join(f"  {name:<13}{purpose}" for name, (_, purpose) in JOBS.items())
    parser = argparse.ArgumentParser(
        prog="cpjdot",
        usage="cpjdot JOB [ARGUMENTS]",
        description=f"Small conformal prediction sets on a new domain.\n\njobs:\n{jobs}",
        epilog="cpjdot JOB --help lists a job's arguments.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"cpjdot {version('cpjdot')}")
    parser.add_argument("job", nargs="?", choices=JOBS, metavar="JOB", help=argparse.SUPPRESS)
    job = parser.parse_args(sys.argv[1:2]).job
    if job is None:
        parser.print_help()
        return
    sys.path[:] = import_path(sys.path)
    sys.argv[:2] = ["cpjdot"]  # by which the jobs know how to spell the commands that they print
    runpy.run_module(JOBS[job][0], run_name="__main__")


def import_path(entries: Sequence[str]) -> list[str]:
    """The entries and the current folder, for a user's backbone. Namesakes of ours come last."""

    def shadows(folder: Path) -> bool:
        return folder != ROOT and any((folder / name).exists() for name in COMMON_NAMES)

    folders = dict.fromkeys(Path(entry).resolve() for entry in (*entries, str(ROOT), "."))
    return [str(folder) for folder in sorted(folders, key=shadows)]


if __name__ == "__main__":
    main()
