"""Folders of images, with a subfolder for each class or without labels."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from cpjdot.data.domain import Domain, Texts, split_name, texts
from cpjdot.data.images import IMAGE_SUFFIXES
from cpjdot.errors import InputError
from cpjdot.names import counted, natural_order, tally

SYSTEM_NAMES = {
    "__macosx",
    "__pycache__",
    "$recycle.bin",
    "@eadir",
    "desktop.ini",
    "ehthumbs.db",
    "icon\r",
    "lost+found",
    "system volume information",
    "thumbs.db",
}


def read_folder(folder: Path, files: Sequence[Path]) -> Domain:
    """The images among a folder's `files`. Each `id` is the path within the folder."""
    images = [file for file in files if is_image(file)]
    others = [file.suffix.lower() or "no suffix" for file in files if not is_image(file)]
    if not images:
        content = f"only other files: {tally(others)}" if others else "no files"
        raise InputError(
            f"{folder} holds no images, and {content}. Give a folder of class folders with JPEG, "
            "PNG, BMP, TIFF or WebP files, or give a table by its own path."
        )
    ids = relative_ids(images, folder)
    places = _without_wrappers([tuple(name.split("/")[:-1]) for name in ids])
    splits = None
    if _is_divided_by_split(places):
        splits = texts(place[0] for place in places)
        places = [place[1:] for place in places]
    labels = texts(p[0] if p and split_name(p[0]) != "unlabeled" else None for p in places)
    domain = Domain(str(folder), ids, labels, splits=splits, paths=texts(map(str, images)))
    if others:
        return domain.noting(
            f"{folder}: passed over {counted(len(others), 'file')} of other types than images: "
            f"{tally(others)}."
        )
    return domain


def list_files(folder: Path) -> list[Path]:
    """Every file below a folder, through links, but for hidden and system files."""
    return list(_walk(folder, frozenset()))


def is_image(path: str | Path) -> bool:
    return Path(path).suffix.lower() in IMAGE_SUFFIXES


def relative_ids(paths: Sequence[Path], folder: Path) -> Texts:
    """Paths within `folder` as valid text, even where a file's name is not."""
    names = (os.fsencode(path.relative_to(folder).as_posix()) for path in paths)
    return texts(name.decode(errors="backslashreplace") for name in names)


def _walk(folder: Path, ancestors: frozenset[Path]) -> Iterator[Path]:
    if (real := folder.resolve()) in ancestors:
        return
    try:
        entries = sorted(os.scandir(folder), key=lambda entry: natural_order(entry.name))
    except OSError as error:
        raise InputError(f"Cannot list {folder}: {error.strerror}. Make it readable.") from None
    for entry in entries:
        if entry.name.startswith((".", "~$")) or entry.name.lower() in SYSTEM_NAMES:
            continue
        if entry.is_dir():
            yield from _walk(folder / entry.name, ancestors | {real})
        else:
            yield folder / entry.name


def _without_wrappers(places: list[tuple[str, ...]]) -> list[tuple[str, ...]]:
    """Look past a lone folder that only holds the class folders, as in `amazon/images/<class>`."""
    while min(map(len, places)) > 1 and len({place[0] for place in places}) == 1:
        places = [place[1:] for place in places]
    return places


def _is_divided_by_split(places: list[tuple[str, ...]]) -> bool:
    """Whether the layout is `train/<class>`, `test/<class>` and so on."""
    named = all(place and split_name(place[0]) for place in set(places))
    return named and any(len(place) > 1 for place in places)
