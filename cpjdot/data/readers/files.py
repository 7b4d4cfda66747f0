"""The files below a folder, and which of them are images, masks or excluded."""

import os
import re
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from pathlib import Path

from cpjdot.data.domain import Texts, texts
from cpjdot.data.images.decoding import IMAGE_SUFFIXES
from cpjdot.data.images.dicom import is_dicom
from cpjdot.errors import InputError
from cpjdot.names import name_key, natural_order

SYSTEM_NAMES = {
    *("__macosx", "__pycache__", "$recycle.bin", "@eadir", "desktop.ini", "ehthumbs.db"),
    *("dicomdir", "icon\r", "lost+found", "system volume information", "thumbs.db"),
}
IMAGE_FOLDERS = ("images", "image", "imgs", "img", "photos", "pictures", "jpegimages", "data")

_MASK = r"masks?|segs?|segmentations?|gt|ground_?truths?|annotations?|labels?|superpixels"
_MASK_FOLDER = re.compile(rf"(.*_)?({_MASK})")
_MASK_FILE = re.compile(rf"(.+?)[ _.-]({_MASK}|lesion|r\d+_label)[ _-]?\d*")


def list_files(folder: Path, depth: int | None = None) -> list[Path]:
    """Every file below a folder, through links, but for hidden and system files."""
    return list(walk(folder, depth))


def walk(
    folder: Path, depth: int | None = None, ancestors: frozenset[Path] = frozenset()
) -> Iterator[Path]:
    """With a `depth`, this is a search: it goes no deeper, and passes what it may not list."""
    if (real := folder.resolve()) in ancestors:
        return
    try:
        entries = sorted(os.scandir(folder), key=lambda entry: natural_order(entry.name))
    except OSError as error:
        if depth is not None:
            return
        raise InputError(f"Cannot list {folder}: {error.strerror}. Make it readable.") from None
    for entry in entries:
        if entry.name.startswith((".", "~$")) or entry.name.lower() in SYSTEM_NAMES:
            continue
        if not entry.is_dir():
            yield folder / entry.name
        elif depth != 0:
            yield from walk(folder / entry.name, depth and depth - 1, ancestors | {real})


def is_image(path: str | Path) -> bool:
    return Path(path).suffix.lower() in IMAGE_SUFFIXES


def is_image_file(path: Path) -> bool:
    """Scanners name their DICOM files without a suffix, or by a number with dots."""
    return is_image(path) or (
        bool(re.fullmatch(r"(\.\d+|\.ima)?", path.suffix.lower())) and is_dicom(path)
    )


def relative_ids(paths: Sequence[Path], folder: Path) -> Texts:
    """Paths within `folder` as valid text, even where a file's name is not."""
    names = (os.fsencode(path.relative_to(folder).as_posix()) for path in paths)
    return texts(name.decode(errors="backslashreplace") for name in names)


def is_excluded(name: str, patterns: Sequence[str]) -> bool:
    """Whether a pattern matches a path within a folder, or any name in that path."""
    names = (name.lower(), *name.lower().split("/"))
    return any(fnmatchcase(n, pattern.lower().rstrip("/")) for pattern in patterns for n in names)


def find_masks(names: Sequence[str]) -> set[str]:
    """The paths that are named like the mask of another of them.

    A name alone proves nothing: `with_mask/` and `face_mask.jpg` can be a class and a sample.
    """
    keys = {name: re.sub(r"\.[^./]*$", "", name).lower().split("/") for name in names}
    stems = {stem for *_, stem in keys.values()}
    places = {(*map(name_key, folders), stem) for *folders, stem in keys.values()}

    def is_mask(folders: list[str], stem: str) -> bool:
        if (match := _MASK_FILE.fullmatch(stem)) and match[1] in stems:
            return True
        return any(
            (*folders[:at], *instead, *folders[at + 1 :], stem) in places
            for at, folder in enumerate(folders)
            if (match := _MASK_FOLDER.fullmatch(folder))
            for instead in ((), *(((match[1] or "") + name,) for name in IMAGE_FOLDERS))
        )

    return {n for n, (*folders, stem) in keys.items() if is_mask([*map(name_key, folders)], stem)}
