"""HAM10000 (Tschandl et al., 2018), whole or by the site that gave the images."""

from dataclasses import replace
from pathlib import Path

from cpjdot.data.datasets.catalogue import Catalogue, all_cells, cells, has_columns
from cpjdot.data.matching.diagnoses import ham10000_class
from cpjdot.data.tables.table import Table
from cpjdot.errors import InputError
from cpjdot.names import name_key, tally

NAME = "HAM10000"


def parse_table(table: Table) -> Catalogue | None:
    if not has_columns(table, "image_id", "dx"):
        return None
    diagnoses = cells(table, "dx")
    if not any(name and ham10000_class(name) for name in set(diagnoses)):
        return None  # somebody's own sheet, with the same two column names
    images, lesions = cells(table, "image_id"), cells(table, "lesion_id")
    return Catalogue(NAME, images, diagnoses, lesions, all_cells(table), repeats_lesions=True)


def of_site(catalogue: Catalogue, site: str, folder: Path) -> Catalogue:
    sites = catalogue.column("dataset") or []
    if not any(sites):
        raise InputError(
            f"{folder / site} does not exist, and this copy of HAM10000's metadata has no dataset "
            "column to choose a site by. Get the metadata from the Harvard Dataverse."
        )
    rows = [row for row, name in enumerate(sites) if name_key(name or "") == name_key(site)]
    if not rows:
        known = tally(filter(None, sites))
        raise InputError(f"HAM10000 in {folder} has no site {site}. Choose from {known}.")
    return replace(catalogue.take(rows), is_complete=True)
