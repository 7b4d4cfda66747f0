"""Finding the images that a table or a list names."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from cpjdot.data.domain import Texts, texts
from cpjdot.errors import InputError
from cpjdot.files.paths import Finder, absolute, path_parts

PROBES = 50

_ABSOLUTE = re.compile(r"[A-Za-z]:[\\/]|[\\/]")


def find_images(written: Sequence[str], file: Path, root: str | None) -> tuple[Texts, list[str]]:
    """Absolute paths for the paths written in `file`, and notices.

    All relative paths start from one folder: the first of `root`, the file's own folder and the
    two above it that holds the most of them. Images that are missing are left to the image check.
    """
    finder = Finder()
    file = absolute(file)
    bases = ([absolute(root)] if root else []) + list(file.parents[:3])
    parts = [path_parts(path) for path in written]
    paths = [Path(path).expanduser() if path.startswith("~/") else Path(path) for path in written]
    lost = [
        row for row, path in enumerate(paths) if not (path.is_absolute() and os.path.lexists(path))
    ]
    relative = [row for row in lost if not _ABSOLUTE.match(str(paths[row]))]
    notices = []

    if relative:
        base, _ = _best_start(finder, [parts[row] for row in relative], bases, range(1))
        if base is None:
            raise _none_found(file, written[relative[0]], bases)
        for row in relative:
            paths[row] = finder.find(base, parts[row]) or base.joinpath(*parts[row])
    if len(lost) == len(paths) and not relative:
        # The list was made on another machine: the ends of its paths may still lead somewhere.
        base, skip = _best_start(finder, parts, bases, range(1, max(map(len, parts))))
        if base is None:
            raise _none_found(file, written[0], bases)
        paths = [finder.find(base, tail[skip:]) or base.joinpath(*tail[skip:]) for tail in parts]
        notices.append(
            f"{file} names images that are not on this machine, such as {written[0]}. "
            f"They are read from {base}, that one as {paths[0]}."
        )
    return texts(str(absolute(path)) for path in paths), notices


def _best_start(
    finder: Finder, paths: Sequence[list[str]], bases: Sequence[Path], skips: range
) -> tuple[Path | None, int]:
    """The folder, and the number of leading names to skip, with which most of a sample is found."""
    probes = paths[:: len(paths) // PROBES + 1]
    found = {
        (base, skip): sum(bool(p[skip:] and finder.find(base, p[skip:])) for p in probes)
        for skip in skips
        for base in bases
    }
    return max(found, key=found.__getitem__) if any(found.values()) else (None, 0)


def _none_found(file: Path, example: str, bases: Sequence[Path]) -> InputError:
    return InputError(
        f"The images that {file} names, such as {example}, are not under {bases[0]}. "
        "Give the folder that its paths start from with --set data.root=FOLDER."
    )
