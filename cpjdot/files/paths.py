"""Finding files whose names were written on another system."""

import os
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path


def absolute(path: str | Path, folder: Path = Path()) -> Path:
    """`path` as seen from `folder`. Links keep their names, so they may differ between machines."""
    joined = (folder / os.path.expanduser(path)).absolute()  # noqa: PTH111  (spares `~draft.csv`)
    return joined.resolve() if ".." in joined.parts else joined


def shortened(path: str | Path) -> str:
    """Spell a path from the current folder, if it lies below that, for a message."""
    here = Path.cwd()
    return str(Path(path).relative_to(here)) if here in Path(path).parents else str(path)


def path_parts(written: str) -> list[str]:
    """The names in a path with either kind of slash."""
    return [part for part in re.split(r"[\\/]", written) if part not in ("", ".")]


def folder_key(name: str) -> str:
    """A folder's name without case or spacing. Office-Home's `Real World` is `Real` in lists."""
    key = re.sub(r"[ _]", "", _file_key(name))
    return "real" if key == "realworld" else key


def _file_key(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def locate(written: str, folder: Path = Path()) -> Path:
    """The absolute path meant by `written`, or, if there is no such file, where it should be."""
    path = absolute(written, folder)
    if os.path.lexists(path):
        return path
    return Finder().find(Path(path.anchor), path_parts(str(path)[len(path.anchor) :])) or path


class Finder:
    """Looks up names as written, and else in any letter case and Unicode form."""

    def __init__(self) -> None:
        self._listings: dict[Path, dict[str, list[str]]] = {}

    def find(self, folder: Path, parts: Sequence[str]) -> Path | None:
        """The existing path below `folder`, unless a name matches no entry or several."""
        if os.path.lexists(path := folder.joinpath(*parts)):
            return path
        for part in parts:
            if not os.path.lexists(folder / part):
                listing = self._listing(folder)
                matches = listing.get(_file_key(part)) or listing.get(f"{folder_key(part)}/", [])
                if len(matches) != 1:
                    return None
                part = matches[0]
            folder /= part
        return folder

    def _listing(self, folder: Path) -> dict[str, list[str]]:
        if folder not in self._listings:
            listing = self._listings[folder] = {}
            try:
                for entry in os.scandir(folder):
                    key = f"{folder_key(entry.name)}/" if entry.is_dir() else _file_key(entry.name)
                    listing.setdefault(key, []).append(entry.name)
            except (OSError, ValueError):
                pass  # not a folder that can be listed, so nothing is found in it
        return self._listings[folder]
