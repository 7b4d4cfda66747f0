"""Patients that no column names: those in DICOM headers, and those in ids and listed paths."""

from dataclasses import replace
from pathlib import Path

from cpjdot.data import dicom
from cpjdot.data.domain import Domain, Grouping, texts
from cpjdot.data.groups import path_groups, unit_in_path
from cpjdot.data.readers.files import is_image

# So many ids, evenly spread, show whether the others are worth reading.
PROBED_IDS = 200


def with_patients(domain: Domain, group_by: str) -> Domain:
    """Grouped by patient, unless a column or a setting gives the groups."""
    return _by_header(_by_id(domain, group_by), group_by)


def _by_id(domain: Domain, group_by: str) -> Domain:
    probes = domain.ids[:: len(domain) // PROBED_IDS + 1]
    if domain.groups is not None or domain.grouping.ignored or not any(map(unit_in_path, probes)):
        return domain
    # A class called `case 1` is no subject.
    names = [name.replace(f"{c}/", "") for name, c in zip(domain.ids, domain.labels, strict=True)]
    groups, grouping = path_groups(names, [None] * len(domain), group_by)
    return replace(domain, groups=groups, grouping=grouping)


def _by_header(domain: Domain, group_by: str) -> Domain:
    is_settled = domain.groups is not None and (
        domain.grouping.columns or not domain.grouping.guessed
    )
    if domain.paths is None or group_by != "auto" or is_settled:
        return domain
    patients = texts(
        dicom.patient_id(path) if _may_be_dicom(path) else None for path in domain.paths
    )
    names = set(patients) - {None}
    # An anonymiser may give every file the same id, which says less than the folders do.
    if not names or (len(names) == 1 and domain.groups is not None):
        return domain
    if domain.groups is not None:
        patients = texts(one or other for one, other in zip(patients, domain.groups, strict=True))
    return replace(domain, groups=patients, grouping=Grouping("DICOM's PatientID", guessed=True))


def _may_be_dicom(image: str | bytes) -> bool:
    return isinstance(image, str) and (
        Path(image).suffix.lower() in dicom.SUFFIXES or not is_image(image)
    )
