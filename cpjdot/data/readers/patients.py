"""The patients that DICOM files name in their headers."""

from dataclasses import replace
from pathlib import Path

from cpjdot.data import dicom
from cpjdot.data.domain import Domain, Grouping, texts
from cpjdot.data.readers.files import is_image


def with_dicom_patients(domain: Domain, group_by: str) -> Domain:
    """Grouped by patient, unless a column or a setting gives the groups."""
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
