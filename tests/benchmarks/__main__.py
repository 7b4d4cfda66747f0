"""Measure speed and growth against their targets, and print a Markdown table."""

import argparse
import os
import platform
import sys
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

# Each name's module and function. They are imported late, once the thread count is set.
BENCHMARKS = {
    "sinkhorn": ("solver", "sinkhorn_rows"),
    "training": ("training", "training_rows"),
    "busy": ("training", "busy_core_rows"),
    "resnet": ("steps", "resnet_step_rows"),
    "embedding": ("images", "embedding_rows"),
    "rounding": ("rounding", "rounding_rows"),
    "loading": ("images", "loading_rows"),
    "fine-tuning": ("images", "fine_tuning_rows"),
    "auto": ("auto", "auto_rows"),
    "views": ("views", "view_rows"),
    "splits": ("splits", "split_rows"),
    "search": ("commands", "default_sweep_rows"),
    "sweep": ("commands", "sweep_rows"),
    "startup": ("commands", "startup_rows"),
    "pool": ("growth", "pool_rows"),
    "trials": ("growth", "trial_rows"),
    "predictions": ("growth", "prediction_rows"),
    "gpu": ("gpu", "gpu_rows"),
}


def main(argv=None):
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help=f"any of {', '.join(BENCHMARKS)} (default: all)")
    add(
        "--features",
        type=Path,
        metavar="FOLDER",
        help="holds office31_webcam.parquet and office31_amazon.parquet (default: use the digits)",
    )
    add("--photos", type=Path, metavar="FOLDER", help="Office-31's (default: generate some)")
    add("--release", type=Path, metavar="FOLDER", help="a checkout of bc84c30, to compare with")
    add("--threads", type=int, default=1, metavar="N", help="for us and our peers (default: 1)")
    add("--quick", action="store_true", help="tiny sizes, only to see that everything runs")
    args = parser.parse_args(argv)
    if unknown := [name for name in args.names if name not in BENCHMARKS]:
        parser.error(f"no benchmark is named {unknown[0]}. Choose from {', '.join(BENCHMARKS)}.")
    if args.threads < 1:
        parser.error("--threads needs 1 or more.")
    for variable in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ[variable] = str(args.threads)

    from tests.benchmarks.measure import HEADER, Bench

    features, release = (p and p.expanduser().resolve() for p in (args.features, args.release))
    if release and not (release / "cpjdot").is_dir():
        parser.error(f"{release} is not a checkout. Make one: git worktree add FOLDER bc84c30")
    bench = Bench(features, args.quick, release, args.photos and args.photos.expanduser().resolve())
    if missing := [path for path in bench.tables().values() if not path.is_file()]:
        parser.error(f"{missing[0]} does not exist. Correct --features, or leave it out.")
    print(f"{_machine(args.threads)}\n\n{HEADER}", flush=True)
    for name in args.names or BENCHMARKS:
        module, function = BENCHMARKS[name]
        for row in getattr(import_module(f"tests.benchmarks.{module}"), function)(bench):
            print(row.markdown(judged=not args.quick), flush=True)


def _machine(threads):
    processor, details = platform.machine(), Path("/proc/cpuinfo")
    for line in details.read_text().splitlines() if details.exists() else []:
        if line.startswith("model name"):
            processor = line.partition(":")[2].strip()
    libraries = ", ".join(f"{name} {version(name)}" for name in ("torch", "numpy", "POT", "ray"))
    return (
        f"{processor}, {os.cpu_count()} cores, {threads} thread{'s' * (threads > 1)} per process. "
        f"Python {platform.python_version()}, {libraries}."
    )


if __name__ == "__main__":
    sys.exit(main())
