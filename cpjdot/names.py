"""Comparing, ordering and listing the names of columns and classes."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

NAMES_SHOWN = 8

# Ways to write that a value is missing, as `name_key` gives them.
BLANKS = frozenset(("na", "n/a", "#n/a", "nan", "null", "none", "<na>", "?", "_"))
_NO_LABEL = ("-1", "unlabeled", "unlabelled", "not_labeled", "not_labelled", "no_label", "nolabel")
_CAMEL_CASE = re.compile(r"(?<=[a-z])(?=[A-Z])")


class Alert(str):
    """A notice that part of an input was not used or not understood, and so is a warning."""

    __slots__ = ()


class Caveat(Alert):
    """A notice that bears on the guarantee, and so is shown wherever the coverage is."""

    __slots__ = ()


def name_key(name: str) -> str:
    """A name without its case and spacing: `Lesion ID` gives `lesion_id`, `1.0` gives `1`."""
    if name.isascii() and name.isidentifier() and "__" not in name:  # as most headers are
        return name.lower()
    key = unicodedata.normalize("NFC", name).strip().casefold()
    if whole := re.fullmatch(r"(-?[0-9]+)([.,]0+)?", key):
        return whole[1]
    return re.sub(r"[\s_-]+", "_", key)


def word_key(name: str) -> str:
    """A `name_key` that also parts words at capitals: `PatientID` gives `patient_id`."""
    return name_key(_CAMEL_CASE.sub("_", name))


def is_missing(name: str) -> bool:
    """Whether this is a way to write that there is no label or name, such as `NA` or `-1`."""
    key = name_key(name)
    return key in BLANKS or key in _NO_LABEL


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
