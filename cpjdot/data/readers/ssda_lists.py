"""SSDA list files: an image's path, a space and its class number on each line."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from cpjdot.data.domain import Domain, Texts, concatenate, texts
from cpjdot.data.readers.files import is_image
from cpjdot.data.readers.listed_images import find_images
from cpjdot.errors import InputError
from cpjdot.files.paths import folder_key, locate, path_parts
from cpjdot.files.text import detect_encoding, read_text
from cpjdot.names import listing
from cpjdot.settings.data import DataSettings

_LINE = re.compile(r"(.+?)(?:\s+(-?\d+))?")
_TARGET_LIST = re.compile(r"(?:un)?labeled_target_images_(.+)_(\d+)\.txt")


def is_list(file: Path, encoding: str | None) -> bool:
    """A list starts with an image, where a table starts with a header."""
    with file.open(encoding=detect_encoding(file, encoding)[0]) as lines:
        first = next(filter(_has_content, lines), "")
    return bool(first) and is_image(_parse(first)[0])


def read_list(file: Path, data: DataSettings) -> Domain:
    text, notices = read_text(file, data.encoding)
    rows: dict[str, int] = {}
    written, numbers = [], []
    for row, line in enumerate(text.split("\n"), 1):
        if not _has_content(line):
            continue
        path, number = _parse(line)
        if not is_image(path):
            raise InputError(
                f"{file}, line {row} is {line.strip()[:80]!r}. Write an image's path, a space and "
                "its class number, or the path alone if it has no label."
            )
        if (first := rows.setdefault("/".join(path_parts(path)), row)) != row:
            raise InputError(f"{file} lists {path} on lines {first} and {row}. Remove one.")
        written.append(path)
        numbers.append(number)
    if not rows:
        raise InputError(f"{file} lists no images. Check the path.")
    paths, moved = find_images(written, file, data.root)
    labels = _class_names(list(rows), numbers)
    return Domain(str(file), texts(rows), labels, paths=paths, notices=(*notices, *moved))


def standard_lists(folder: Path, source: str, target: str, shots: int) -> tuple[Path, Path]:
    """The source list and the labelled target list, for two domains given by name or folder."""
    lists = {folder_key(file.name): file for file in folder.glob("*labeled_*_images_*.txt")}
    domains = [Path(domain).name for domain in (source, target)]
    # Lists say `Real` for a folder that may be `Real World`.
    names = [
        f"labeled_source_images_{folder_key(domains[0])}.txt",
        f"labeled_target_images_{folder_key(domains[1])}_{shots}.txt",
    ]
    for name in names:
        if folder_key(name) not in lists:
            known = sorted(file.name for file in lists.values() if file.name[:14] == name[:14])
            raise InputError(
                f"data.lists is {folder}, which has no {name}. It has {listing(known) or 'none'} "
                "of that kind. Check the folder, the domain names and data.shots."
            )
    return lists[folder_key(names[0])], lists[folder_key(names[1])]


def read_standard_target(file: Path, data: DataSettings) -> Domain | None:
    """The target that the standard lists define together, or None if `file` is not one of them."""
    if not (match := _TARGET_LIST.fullmatch(file.name)):
        return None
    domain, shots = match.groups()
    shot_file, test_file, validation_file = (
        locate(f"{kind}_target_images_{domain}_{count}.txt", file.parent)
        for kind, count in (("labeled", shots), ("unlabeled", shots), ("validation", 3))
    )
    if not (shot_file.is_file() and test_file.is_file()):
        return None
    labeled = read_list(shot_file, data)
    parts = [_marked(labeled, "labeled")]
    test = _without(read_list(test_file, data), labeled)
    if validation_file.is_file():
        validation = _without(read_list(validation_file, data), labeled)
        parts += [_marked(validation, "validation"), _marked(_without(test, validation), "heldout")]
    else:
        parts.append(test.noting(f"{validation_file} is missing, so validation rows are drawn."))
    return replace(concatenate(parts), transductive=True).noting(
        f"The standard SSDA lists for {domain} ({shots}-shot) fix the split. Their protocol is "
        "transductive: training sees the validation and held-out images, without their labels. "
        "Validation images are left out of the held-out part. Coverage is measured on images that "
        "the model has seen, and is not guaranteed for new ones."
    )


def _marked(domain: Domain, split: str) -> Domain:
    return replace(domain, splits=texts([split] * len(domain)))


def _without(domain: Domain, other: Domain) -> Domain:
    taken = set(other.ids)
    return domain.take(np.array([name not in taken for name in domain.ids], dtype=bool))


def _has_content(line: str) -> bool:
    return bool(line.strip()) and not line.startswith("# ")


def _parse(line: str) -> tuple[str, str | None]:
    """A line's path and class number. A negative number, like none, means unlabelled."""
    path, number = _LINE.fullmatch(line.strip()).groups()  # type: ignore[union-attr]
    return path.strip('"'), None if number is None or int(number) < 0 else str(int(number))


def _class_names(paths: Sequence[str], numbers: Sequence[str | None]) -> Texts:
    """The images' folders where each number has a folder of its own, and else the numbers."""
    folders = [["", *path.split("/")][-2] for path in paths]
    pairs = {pair for pair in zip(numbers, folders, strict=True) if pair[0] is not None}
    names = dict(pairs)
    if len(names) == len(set(names.values()) - {""}) == len(pairs):
        return texts(names.get(number) for number in numbers)
    return texts(numbers)
