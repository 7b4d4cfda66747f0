"""Finding the images that a table or a list names."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from urllib.parse import parse_qs, unquote, urlsplit

from cpjdot.data.domain import Texts, texts
from cpjdot.data.readers.files import is_image, is_image_file, walk
from cpjdot.errors import InputError
from cpjdot.files.paths import Finder, absolute, path_parts
from cpjdot.names import listing, name_key

PROBES = 50
# A search by name stops here, since a table can lie in a folder that holds anything.
SEARCH_DEPTH, SEARCH_FILES = 3, 2_000_000

_ABSOLUTE = re.compile(r"[A-Za-z]:[\\/]|[\\/]")
# A web address, or a file that Label Studio serves.
_LINK = re.compile(r"[a-z][a-z0-9]+://|/data/(upload/|local-files/?\?)")
_UPLOAD_PREFIX = re.compile(r"^[0-9a-f]{8}-")


class ImagesNotFoundError(InputError):
    """None of the images that a table or a list names is there."""


class ImageIndex:
    """Images by the ends of their paths, in any letter case, with or without a suffix."""

    def __init__(self, images: Sequence[Path]) -> None:
        self._images = images
        self._by_length: dict[int, dict[tuple[str, ...], list[Path]]] = {}

    def find(self, written: str) -> list[Path]:
        """The namesakes, with DICOM files last, since a data set may come in both forms."""
        if not (parts := path_parts(written)):
            return []
        if len(parts) not in self._by_length:
            index = self._by_length[len(parts)] = {}
            for image in sorted(self._images, key=lambda image: image.suffix.lower() == ".dcm"):
                index.setdefault(_key(image.parts[-len(parts) :]), []).append(image)
        return self._by_length[len(parts)].get(_key(parts), [])


def link_parts(written: str) -> list[str]:
    """Return the folders and the file name in a link, or nothing if the text is no link."""
    if not _LINK.match(written):
        return []
    try:
        link = urlsplit(written)
    except ValueError:
        return []
    return path_parts(parse_qs(link.query).get("d", [unquote(link.path)])[0])


def _without_links(written: Sequence[str], index: ImageIndex) -> Sequence[str]:
    """Replace each link by the longest end of its path under which the images are found.

    Nothing is downloaded. Label Studio gives an upload a prefix, and replaces its spaces.
    """
    links = list(map(link_parts, written))

    def end(name: str, parts: list[str], length: int) -> str:
        if not parts:
            return name
        bare = _UPLOAD_PREFIX.sub("", parts[-1])
        forms = "/".join(parts[-length:]), *((bare, bare.replace("_", " ")) if length == 1 else ())
        return next((form for form in forms if index.find(form)), forms[0])

    for length in range(max(map(len, links), default=0), 0, -1):
        ends = [end(name, parts, length) for name, parts in zip(written, links, strict=True)]
        if length == 1 or 2 * sum(bool(index.find(name)) for name in ends) > len(ends):
            return ends
    return written


def match_images(written: Sequence[str], images: Sequence[Path], table: Path) -> list[Path | None]:
    """The image that each name in `table` means. Where names repeat, all are in one folder."""
    index = ImageIndex(images)
    written = _without_links(written, index)
    options: list[dict[Path, Path]] = []  # a name's images, by the folder that the name starts from
    for name in written:
        namesakes = sorted(index.find(name), key=lambda image: not name.endswith(image.suffix))
        options.append({i.parents[len(path_parts(name)) - 1]: i for i in reversed(namesakes)})
    if all(len(option) <= 1 for option in options):
        return [next(iter(option.values()), None) for option in options]
    counts = Counter(start for option in options for start in option)
    most, word = max(counts.values()), name_key(table.stem).split("_")[0]

    def rank(start: Path) -> tuple[bool, bool, int]:
        likely = 2 * counts[start] > most
        is_akin = any(word in name_key(part).split("_") for part in start.parts[-2:])
        return likely and start == table.parent, likely and is_akin, counts[start]

    best = max(counts, key=rank)
    if len(tied := [str(start) for start in counts if rank(start) == rank(best)]) > 1:
        raise InputError(
            f"The images that {table} names, such as {written[0]}, could be those in any of "
            f"{listing(tied)}. Give the right folder with --set data.root=FOLDER, or write it "
            "before each name."
        )
    return [option.get(best) for option in options]


def find_images(written: Sequence[str], file: Path, root: str | None) -> tuple[Texts, list[str]]:
    """Absolute paths for the paths written in `file`, and notices.

    All relative paths start from one folder: the first of `root`, the file's own folder and the
    two above it that holds the most of them. Failing that, images are sought by name, with any
    suffix, below the first two. Those that are missing are left to the image check.
    """
    finder = Finder()
    file = absolute(file)
    bases = ([absolute(root)] if root else []) + list(file.parents[:3])
    if any(_LINK.match(path) and not os.path.lexists(path) for path in written):
        start, images = _search(list(written), file, bases[: 1 + bool(root)])
        names = ((link_parts(path) or path_parts(path) or [path])[-1] for path in written)
        return texts(str(i or start / name) for i, name in zip(images, names, strict=True)), []
    parts = [path_parts(path) for path in written]
    paths = [Path(path).expanduser() if path.startswith("~/") else Path(path) for path in written]
    lost = [
        row for row, path in enumerate(paths) if not (path.is_absolute() and os.path.lexists(path))
    ]
    relative = [row for row in lost if not _ABSOLUTE.match(str(paths[row]))]
    notices = []

    if relative:
        base, _ = _best_start(finder, [parts[row] for row in relative], bases, range(1))
        found: list[Path | None]
        if base is None:
            base, found = _search([written[row] for row in relative], file, bases[: 1 + bool(root)])
        else:
            found = [finder.find(base, parts[row]) for row in relative]
        for row, path in zip(relative, found, strict=True):
            paths[row] = path or base.joinpath(*parts[row])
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


def _search(
    written: list[str], file: Path, bases: Sequence[Path]
) -> tuple[Path, list[Path | None]]:
    for base in bases:
        images = list(filter(is_image_file, islice(walk(base, SEARCH_DEPTH), SEARCH_FILES)))
        found = match_images(written, images, base / file.name)
        if 2 * sum(map(bool, found)) >= len(found):  # a few could match by chance
            return base, found
    raise _none_found(file, written[0], bases)


def _key(parts: Sequence[str]) -> tuple[str, ...]:
    *folders, name = (part.casefold() for part in parts)
    stem = name.rpartition(".")[0] if is_image(name) else name
    return (*folders, stem.removesuffix("_downsampled"))


def _best_start(
    finder: Finder, paths: Sequence[list[str]], bases: Sequence[Path], skips: range
) -> tuple[Path | None, int]:
    """The folder, and the number of leading names to skip, with which most of a sample is found."""
    probes = paths[:: len(paths) // PROBES + 1]
    found = {
        (base, skip): sum(_is_file(p[skip:] and finder.find(base, p[skip:])) for p in probes)
        for skip in skips
        for base in bases
    }
    return max(found, key=found.__getitem__) if any(found.values()) else (None, 0)


def _is_file(path: object) -> bool:
    return isinstance(path, Path) and not path.is_dir()


def _none_found(file: Path, example: str, bases: Sequence[Path]) -> InputError:
    remedy = "Give the folder that its paths start from"
    if parts := link_parts(example):
        example = _UPLOAD_PREFIX.sub("", parts[-1])
        remedy = "Links are not downloaded: give the folder that holds the files"
    return ImagesNotFoundError(
        f"The images that {file} names, such as {example}, are not under {bases[0]}. "
        f"{remedy} with --set data.root=FOLDER."
    )
