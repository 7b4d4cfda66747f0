"""The `--out` of commands that write one file."""

import logging
import os
from collections.abc import Callable, Sequence
from pathlib import Path

from cpjdot.errors import InputError
from pipelines.command.cli import local_path

logger = logging.getLogger(__name__)


def output_file(out: Path, suffixes: Sequence[str], is_own: Callable[[Path], bool]) -> Path:
    """The absolute path, checked before any long work.

    An existing file may be replaced only if `is_own` knows it as this command's earlier output.
    """
    path = local_path(out, "--out")
    if out.suffix.lower() not in suffixes or path.is_dir():
        raise InputError(f"--out is {out}. Give a file that ends in {' or '.join(suffixes)}.")
    folder = next(parent for parent in path.parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"--out is {out}, but {folder} is not a writable folder. Choose another.")
    if path.exists():
        try:
            replaceable = is_own(path)
        except ValueError:  # not even of the format that its suffix names
            replaceable = False
        if not replaceable:
            raise InputError(
                f"{out} exists, and this command did not write it. Choose another --out."
            )
        logger.warning("%s exists, and will be replaced.", out)
    return path
