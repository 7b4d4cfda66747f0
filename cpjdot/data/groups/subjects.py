"""Related samples, such as one patient's: finding what names them, and keeping them in one part."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from cpjdot.data.domain import Domain, Domains, Grouping, Texts, is_given, split_name, texts
from cpjdot.data.groups.copies import group_copies
from cpjdot.errors import InputError
from cpjdot.names import Alert, Caveat, counted, is_missing, listing, name_key, word_key
from cpjdot.settings.data import DataSettings

# A guessed column with fewer values is more likely a yes/no answer than a list of patients.
FEWEST_GUESSED = 5
# A column called `group` is always obeyed, but with fewer values it draws a notice.
FEW_GROUPS = 10
# What messages call the groups that a caller in Python gives.
ARGUMENT = "the argument groups"

_ID = r"(u{0,2}id|identifier|nbr|barcode|submitter_id)"
_NUMBER = rf"_?({_ID}|key|no\.?|nr\.?|num|number|idx|index|(file_?)?name|code|#)"
_PERSON = "(patient|subject|participant|donor|mrn)"
# The widest unit comes first: a patient has cases, and a case has slides or lesions.
_UNITS = (
    rf"{_PERSON}({_NUMBER})?|(pat|pt|subj|person){_NUMBER}|.+_{_PERSON}_?{_ID}|id_{_PERSON}",
    rf"case({_NUMBER})?|study(_instance)?{_NUMBER}",
    rf"(slide|wsi)({_NUMBER})?|(lesion|specimen){_NUMBER}",
)
_UNIT_IN_PATH = re.compile(
    r"(?<![a-z])(patient|subject|participant|case|slide|pat|subj?)[ _-]?(id)?[ _-]?\d+", re.I
)
_UNIT_FOLDER = re.compile(r"(patient|subject|participant|case|slide)[ _-].*\d.*", re.I)
# Of a group that the input spreads over several parts, the rows in the first of these stay.
_PRECEDENCE = ("heldout", "validation", "labeled", "train", "unlabeled")
_RISK = "If samples are related, coverage on new subjects can be far below what is measured here."


def unit_columns(columns: Iterable[str]) -> list[str]:
    """The columns that are named after a patient, case or the like, with the widest unit first."""
    keys = {column: word_key(column) for column in columns}
    return [column for unit in _UNITS for column, key in keys.items() if re.fullmatch(unit, key)]


def column_groups(
    columns: Sequence[str], read: Callable[[str], Texts], group_by: str
) -> tuple[Texts | None, Grouping]:
    """Each row's group, from a table with these `columns`. `read` gives a column's cells."""
    if group_by == "none":
        return None, Grouping()
    by_key = {name_key(column): column for column in columns}
    found = ((column, _unit_names(read(column))) for column in unit_columns(columns))
    units = {column: names for column, names in found if names is not None}
    if group_by != "auto" and (chosen := by_key.get(name_key(group_by))) and group_by != "group":
        named, by = read(chosen), f"the column {chosen}"
        return named, Grouping(by, (chosen,), ignored=gap_warnings(by, named))
    groups = read(by_key["group"]) if "group" in by_key else None
    if groups is None and units and group_by != "group":
        first, *others = units
        groups = units[first]
        for column in others:  # a lesion stands in where no row names its patient
            blank = ~is_given(groups)
            owners = dict(sorted(p for p in zip(units[column], groups, strict=True) if all(p)))
            groups[blank] = texts(
                name and owners.get(name, f"{column} {name}") for name in units[column][blank]
            )
        by = f"the column {first}"
        return groups, Grouping(by, tuple(units), True, gap_warnings(by, groups))
    ignored = tuple(
        f"the column {column} is ignored, though it joins samples that the split keeps apart. "
        f"{_RISK} To group by it, set data.group_by={column}."
        for column, names in units.items()
        if _joins_groups(names, groups)
    )
    if groups is None:
        return None, Grouping(ignored=ignored[:1])
    column = by_key["group"]
    gaps = gap_warnings(f"the column {column}", groups)
    return groups, Grouping(columns=(column,), ignored=(*ignored, *gaps)[:1])


def given_grouping(samples: Domain) -> tuple[str, ...]:
    """Name the column or the argument that gave the groups, which later samples need as well."""
    if samples.groups is None:
        return ()
    return (ARGUMENT,) if samples.grouping.by == ARGUMENT else samples.grouping.columns[:1]


def gap_warnings(place: str, groups: Texts) -> tuple[str, ...]:
    """Warn if most rows have no group, or if each is written only on the first of its rows."""
    given = groups[is_given(groups)]
    blank = len(groups) - len(given)
    only_once = len(set(given)) == len(given) and groups[0] is not None if len(given) else False
    if not len(given) or blank <= max(FEWEST_GUESSED, len(groups) * (0.1 if only_once else 0.5)):
        return ()
    text = (
        f"{blank:,} of {len(groups):,} rows are blank in {place}, and each counts as "
        f"unrelated to all others. {_RISK} Write the group in every one of its rows."
    )
    return (text,)


def path_groups(
    paths: Sequence[str], subfolders: Sequence[str | None], group_by: str
) -> tuple[Texts | None, Grouping]:
    """Each image's group, from its path below its class folder, or that path's first folder."""
    if group_by == "none":
        return None, Grouping()
    if group_by == "subfolder" and any(subfolders):
        return texts(subfolders), Grouping("subfolder")
    units = texts(map(unit_in_path, paths, subfolders))
    has_units = _joins_groups(units, None)
    if has_units and group_by == "auto":
        return units, Grouping("the subjects that their paths or ids name", guessed=True)
    folders = sorted({name for name in subfolders if name and not split_name(name)})
    if len(folders) > 1:
        clue, remedy = f"its class folders hold subfolders ({listing(folders)})", "subfolder"
    elif has_units:
        clue, remedy = f"its paths or ids name subjects ({next(filter(None, units))})", "auto"
    else:
        return None, Grouping()
    return None, ignoring(clue, remedy)


def ignoring(clue: str, remedy: str) -> Grouping:
    """No groups, in spite of a `clue` to those that `data.group_by` = `remedy` would give."""
    ignored = (
        f"{clue}, which the split ignores. {_RISK} To keep each in one part, set "
        f"data.group_by={remedy}; if the samples are unrelated, data.group_by=none."
    )
    return Grouping(ignored=(ignored,))


def check_group_by(name: str, grouping: Grouping, group_by: str) -> None:
    """A mistyped `data.group_by` must not pass for groups that are respected."""
    if group_by not in ("auto", "group", "none") and (grouping.guessed or not grouping.by):
        raise InputError(
            f"data.group_by is {group_by}, and {name} has no such column or folders. Name one of "
            "its columns, or use subfolder, folder, auto or none."
        )


def trusted_groups(
    name: str, groups: Texts | None, grouping: Grouping
) -> tuple[Texts | None, list[str]]:
    """The groups, unless they are a doubtful guess, and notices of what is used or ignored."""
    notices: list[str] = [Caveat(f"{name}: {text}") for text in grouping.ignored]
    if groups is None or not grouping.guessed:
        return groups, notices
    given = groups[is_given(groups)]
    distinct = len(set(given))
    if distinct + len(groups) - len(given) < FEWEST_GUESSED <= len(groups):
        text = (
            f"{name}: grouping by {grouping.by} would leave only {counted(distinct, 'group')}, so "
            f"it is ignored. {_RISK} Add subjects, or set data.group_by=none if they are unrelated."
        )
        return None, [*notices, Caveat(text)]
    text = (
        f"{name}: samples are grouped by {grouping.by}, into {counted(distinct, 'group')} that no "
        "split cuts through. Set data.group_by to choose otherwise."
    )
    return groups, [*notices, text]


def settle_groups(domains: Domains, data: DataSettings) -> Domains:
    """The domains, with `target.groups` holding all that must stay in one part."""
    target = domains.target
    if target.grouping.guessed and _are_the_classes(target):
        notice = f"{target.name}: each class is one subject, so samples are not grouped by subject."
        target = replace(target, groups=None, grouping=Grouping()).noting(notice)
    groups, notices = trusted_groups(target.name, target.groups, target.grouping)
    notices += _few_groups(target)
    target = replace(target, groups=groups).noting(*notices, *_shared(domains.source, groups))
    if data.group_copies and not target.transductive:
        target = group_copies(target)
    if target.grouping.guessed or target.groups is not groups:
        # Groups that the user wrote beside the splits are theirs to put right.
        target = _in_one_part(target)
    return replace(domains, target=target)


def _few_groups(target: Domain) -> list[str]:
    """Doubt a column called `group` that has so few values that it may mean something else."""
    groups, grouping = target.groups, target.grouping
    if groups is None or grouping.by or not grouping.columns or not is_given(groups).all():
        return []
    if not len(names := sorted(set(groups))) < FEW_GROUPS < len(groups) / 2:
        return []
    text = (
        f"{target.name}: the column {grouping.columns[0]} makes only "
        f"{counted(len(names), 'group')} of related samples: {listing(names)}. If it means "
        "something else, such as a treatment arm, set data.group_by=none or rename it."
    )
    return [Alert(text)]


def _are_the_classes(target: Domain) -> bool:
    """Whether the subjects are what is to be recognised, as with faces."""
    if target.groups is None:
        return False
    pairs = set(zip(target.groups[target.has_label], target.labels[target.has_label], strict=True))
    groups, labels = ({pair[at] for pair in pairs} for at in (0, 1))
    return None not in groups and len(pairs) == len(groups) == len(labels) >= FEWEST_GUESSED


def _unit_names(cells: Texts) -> Texts | None:
    """A column's names of subjects, or None if it holds none, or holds measurements."""
    values = set(cells) - {None}
    names = {name for name in values if not (is_missing(name) or name_key(name) == "unknown")}
    if not names or all(re.fullmatch(r"-?\d+[.,]\d*[1-9]\d*", name) for name in names):
        return None
    spellings = {name_key(name): name for name in sorted(names, reverse=True)}
    same = {name: spellings[name_key(name)] for name in names}  # `P1` and `p1` are one patient
    return texts(map(same.get, cells))


def unit_in_path(path: str, subfolder: str | None = None) -> str | None:
    """The subject that a path or an id names, as in `Patient 12/3.png` or `sub-07_T1`."""
    if subfolder and _UNIT_FOLDER.fullmatch(subfolder):
        return name_key(subfolder)
    match = _UNIT_IN_PATH.search(path)
    return name_key(match[0]) if match else None


def _joins_groups(units: Texts, groups: Texts | None) -> bool:
    """Whether some unit has samples in several groups. A sample without one is its own."""
    homes: dict[str, object] = {}
    for row in np.flatnonzero(is_given(units)).tolist():
        home = row if groups is None or groups[row] is None else groups[row]
        if homes.setdefault(units[row], home) != home:
            return True
    return False


def _shared(source: Domain, groups: Texts | None) -> list[str]:
    if source.groups is None or groups is None:
        return []
    if not (shared := sorted(set(source.groups[is_given(source.groups)]) & set(groups))):
        return []
    text = (
        f"The source and the target share {counted(len(shared), 'group')}: {listing(shared)}. If "
        "those are the same subjects, remove them from the source: they flatter the results."
    )
    return [Caveat(text)]


def _in_one_part(target: Domain) -> Domain:
    """Leave out the rows that a split column or folder parts from the rest of their group."""
    if target.groups is None or target.splits is None:
        return target
    parts = {written: split_name(written) for written in set(target.splits) - {None}}
    ranks = {
        row: _PRECEDENCE.index(part)
        for row, written in enumerate(target.splits)
        if target.groups[row] is not None and (part := parts.get(written))
    }
    best: dict[str, int] = {}
    for row, rank in ranks.items():
        best[target.groups[row]] = min(rank, best.get(target.groups[row], rank))
    lost = np.zeros(len(target), dtype=bool)
    lost[[row for row, rank in ranks.items() if rank > best[target.groups[row]]]] = True
    if not lost.any():
        return target
    found = (
        f"{target.name} puts related or identical samples in different splits: those of "
        f"{listing(sorted(set(target.groups[lost])))}."
    )
    remedy = "set data.use_splits=false to draw the parts afresh, by group"
    if 2 * lost.sum() > sum(parts.get(written) != "heldout" for written in target.splits):
        raise InputError(
            f"{found} That would flatter the results. Correct the splits, or {remedy}."
        )
    return target.take(~lost).noting(
        f"{found} Each group stays in one, so {counted(lost.sum(), 'sample')} are left out, none "
        f"of them held out. To use them all, {remedy}."
    )
