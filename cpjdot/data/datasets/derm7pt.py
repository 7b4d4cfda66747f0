"""Derm7pt (Kawahara et al., 2019): the dermoscopic image of each case, not the clinical one."""

from cpjdot.data.datasets.catalogue import Catalogue, all_cells, cells, has_columns
from cpjdot.data.tables.table import Table

NAME = "Derm7pt"


def parse_table(table: Table) -> Catalogue | None:
    if not has_columns(table, "case_num", "diagnosis", "derm"):
        return None
    images, diagnoses, cases = (cells(table, key) for key in ("derm", "diagnosis", "case_num"))
    # Its `case_id` is the atlas's own code, which few cases have.
    columns = {name: values for name, values in all_cells(table).items() if name != "case_id"}
    return Catalogue(NAME, images, diagnoses, cases, columns, is_complete=True)
