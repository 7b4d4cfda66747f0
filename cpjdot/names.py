"""Comparing, ordering and listing the names of columns and classes."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

NAMES_SHOWN = 8


def name_key(name: str) -> str:
    """A name without its case and spacing: `Lesion ID` gives `lesion_id`, `1.0` gives `1`."""
    key = unicodedata.normalize("NFC", name).strip().casefold()
    if whole := re.fullmatch(r"(-?[0-9]+)([.,]0+)?", key):
        return whole[1]
    return re.sub(r"[\s_-]+", "_", key)


def natural_order(name: str) -> tuple[list[str | int], str]:
    """A sorting key that puts `2` before `10`."""
    pieces = re.split(r"([0-9]{1,18})", name)
    return [int(piece) if at % 2 else piece for at, piece in enumerate(pieces)], name


def listing(names: Iterable[str]) -> str:
    """Names for a message, cut short if there are many."""
    names = list(names)
    more = len(names) - NAMES_SHOWN
    return ", ".join(names[:NAMES_SHOWN]) + (f" and {more} more" if more > 0 else "")


def tally(names: Iterable[str]) -> str:
    """Each name with its count, the commonest first: `scar (3), other (1)`."""
    counts = sorted(Counter(names).items(), key=lambda item: (-item[1], item[0]))
    return listing(f"{name} ({count})" for name, count in counts)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
