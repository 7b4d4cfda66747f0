"""Read `eval.protect`: the classes and class groups whose own coverage is guaranteed."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal

from cpjdot.errors import InputError
from cpjdot.names import listing, name_key

_WITH_LEVEL = re.compile(r"(?P<name>.+?)\s*[:=]\s*(?P<number>\d*\.?\d+)\s*(?P<percent>%?)")
# A lower coverage is likelier to be a miss rate given by mistake than a wish.
LEAST_COVERAGE = Decimal("0.5")


@dataclass(frozen=True)
class Protection:
    """A protected class or class group. `members` index the classes.

    `own_alpha` is the miss rate that was asked for it, or 1 if it follows the overall one.
    """

    name: str
    members: tuple[int, ...]
    own_alpha: float = 1.0

    def alpha(self, overall: float) -> float:
        """Return its miss rate. One above the overall rate would void the overall guarantee."""
        return min(overall, self.own_alpha)


def read_protections(
    entries: Sequence[str],
    classes: Sequence[str],
    class_groups: Mapping[str, Sequence[str]] | None = None,
) -> tuple[Protection, ...]:
    """Resolve entries such as `mel`, `malignant` and `mel:95%`. A repeated name's strictest counts.

    Commas and colons belong to a name if a class or a group has that name.
    """
    place = {name: at for at, name in enumerate(classes)}
    members = {
        group: tuple(sorted(place[name] for name in names if name in place))
        for group, names in (class_groups or {}).items()
    } | {name: (at,) for name, at in place.items()}

    def known(written: str) -> str | None:
        alike = [name for name in members if name_key(name) == name_key(written)]
        return written if written in members else alike[0] if len(alike) == 1 else None

    def read(entry: str) -> list[tuple[str, float]]:
        if name := known(entry):
            return [(name, 1.0)]
        if (level := _WITH_LEVEL.fullmatch(entry)) and (name := known(level["name"])):
            return [(name, _miss_rate(entry, level))]
        if "," in entry:
            return [
                found for part in entry.split(",") if part.strip() for found in read(part.strip())
            ]
        groups = f" The class groups are {listing(class_groups)}." if class_groups else ""
        raise InputError(
            f"Cannot protect {entry!r}: no class or class group has that name. The classes are "
            f"{listing(classes)}.{groups} Write NAME, or NAME:95% for a coverage of its own."
        )

    alphas: dict[str, float] = {}
    for name, alpha in (found for entry in entries for found in read(entry.strip())):
        alphas[name] = min(alpha, alphas.get(name, 1.0))
    if empty := [name for name in alphas if not members[name]]:
        raise InputError(f"Cannot protect {empty[0]}: this data has none of that group's classes.")
    return tuple(Protection(name, members[name], alpha) for name, alpha in alphas.items())


def _miss_rate(entry: str, level: re.Match[str]) -> float:
    """Subtract in decimals, since ranks are exact: in floating point, 1 − 0.9 is below 0.1."""
    coverage = Decimal(level["number"])
    if level["percent"] or coverage > 1:
        coverage /= 100
    if not LEAST_COVERAGE <= coverage < 1:
        raise InputError(
            f"Cannot protect {entry!r}: the level is the coverage to guarantee, from 50% to below "
            f"100%. Write {level['name']}:95%, for example."
        )
    return float(1 - coverage)
