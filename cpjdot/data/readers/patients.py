"""Patients that no column names: those in DICOM headers, and those in ids and listed paths."""

import os
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from cpjdot.data.domain import Domain, Grouping, Texts, blanks, is_given, split_name, texts
from cpjdot.data.groups.subjects import FEWEST_GUESSED, ignoring, path_groups, unit_in_path
from cpjdot.data.images import dicom
from cpjdot.data.readers.files import is_image
from cpjdot.data.readers.roles import is_renaming
from cpjdot.names import listing, name_key

# So many ids, evenly spread, show whether the others are worth reading.
PROBED_IDS = 200


def with_patients(domain: Domain, group_by: str, *, studies: bool = True) -> Domain:
    """Grouped by patient, unless a column or a setting gives the groups."""
    return _by_header(_by_id(domain, group_by), group_by, studies)


def named_groups(names: Texts, labels: Texts, group_by: str) -> tuple[Texts | None, Grouping]:
    """The groups that ids or listed paths show, as they would in a folder of class folders."""
    probes = filter(None, names[:: len(names) // PROBED_IDS + 1])
    if group_by == "none" or not any(set(n) & set("/\\") or unit_in_path(n) for n in probes):
        return None, Grouping()
    classes = {name_key(label) for label in set(labels) - {None}}
    paths = [(name or "").replace("\\", "/").rpartition("/") for name in names]
    places = {folder: _place(folder, classes) for folder in {path[0] for path in paths}}
    own = [places[folder] for folder, _, _ in paths]
    folders = texts(place.outer for place in own)
    if group_by == "folder" and len(set(folders) - {None}) > 1:
        return folders, Grouping("folder")
    tails = [f"{place.rest}/{path[2]}" for place, path in zip(own, paths, strict=True)]
    groups, grouping = path_groups(tails, [place.inner for place in own], group_by)
    if groups is not None or grouping.ignored:
        return groups, grouping
    rows = is_given(folders) & is_given(labels)
    distinct = sorted(set(folders[rows]))
    # Folders with one image each join nothing, and those of one class each are its other names.
    if FEWEST_GUESSED <= len(distinct) < rows.sum() and not is_renaming(
        folders[rows], labels[rows]
    ):
        clue = f"its samples lie in folders that are no classes ({listing(distinct)})"
        return None, ignoring(clue, "folder")
    return None, grouping


class _Place(NamedTuple):
    """The folders around and inside a class folder, and the path without the class."""

    outer: str | None
    inner: str | None
    rest: str


def _place(folder: str, classes: set[str]) -> _Place:
    parts = folder.split("/")
    at = next((at for at, part in enumerate(parts) if name_key(part) in classes), len(parts))
    outer = parts[at - 1] if at and not split_name(parts[at - 1]) else None
    # A class called `case 1` is no subject.
    rest = "/".join(parts[:at] + parts[at + 1 :])
    return _Place(outer or None, next(iter(parts[at + 1 :]), None), rest)


def _by_id(domain: Domain, group_by: str) -> Domain:
    if domain.groups is not None or domain.grouping.ignored:
        return domain
    groups, grouping = named_groups(domain.ids, domain.labels, group_by)
    if groups is None and not grouping.ignored and (paths := _listed_paths(domain)) is not None:
        groups, grouping = named_groups(paths, domain.labels, group_by)
    return replace(domain, groups=groups, grouping=grouping)


def _listed_paths(domain: Domain) -> Texts | None:
    """The paths below the images' common folder, where a table gives other ids."""
    paths = domain.paths
    if paths is None or not len(paths) or not all(isinstance(path, str) for path in paths):
        return None
    if Path(paths[0]).name == Path(domain.ids[0]).name:
        return None
    start = len(os.path.commonpath([min(paths), max(paths)]).rstrip(os.sep)) + 1
    return texts(path[start:] for path in paths)


def _by_header(domain: Domain, group_by: str, studies: bool) -> Domain:
    """Group by DICOM's patient. With `studies`, the study stands in where nothing names one."""
    is_settled = domain.groups is not None and (
        domain.grouping.columns or not domain.grouping.guessed
    )
    if domain.paths is None or group_by != "auto" or is_settled:
        return domain
    headers = [dicom.unit_ids(path) if _may_be_dicom(path) else {} for path in domain.paths]
    groups = blanks(len(domain)) if domain.groups is None else domain.groups
    patients = texts(header.get("PatientID") for header in headers)
    used = []
    # An anonymiser may give every file the same id, which says less than the folders do.
    if len(set(patients) - {None}) > (domain.groups is not None):
        used.append("PatientID")
        groups = texts(one or other for one, other in zip(patients, groups, strict=True))
    for tag in dicom.UNIT_TAGS[1:] if studies else ():
        units = [header.get(tag) for header in headers]
        owners = dict(sorted(pair for pair in zip(units, groups, strict=True) if all(pair)))
        filled = texts(
            own or owners.get(unit, unit) for unit, own in zip(units, groups, strict=True)
        )
        if (filled != groups).any():
            used.append(tag)
            groups = filled
    if not used:
        return domain
    grouping = Grouping(f"DICOM's {', or else '.join(used)}", guessed=True)
    domain = replace(domain, groups=groups, grouping=grouping)
    if used == ["PatientID"]:
        return domain
    return domain.noting(
        f"{domain.name}: some DICOM files have no PatientID, so each of their studies counts as a "
        "patient. If a patient has several, name the patients in a `group` column."
    )


def _may_be_dicom(image: str | bytes) -> bool:
    return isinstance(image, str) and (
        Path(image).suffix.lower() in dicom.SUFFIXES or not is_image(image)
    )
