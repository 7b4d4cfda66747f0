"""A known data set's table of diagnoses, and how it is joined to the images below a folder."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

from cpjdot.data.domain import Domain, blanks, concatenate, texts
from cpjdot.data.groups.subjects import column_groups
from cpjdot.data.matching.diagnoses import ham10000_class
from cpjdot.data.matching.side_columns import with_side_cells
from cpjdot.data.readers.files import find_masks, is_image, relative_ids
from cpjdot.data.readers.listed_images import ImageIndex
from cpjdot.data.tables.table import Table
from cpjdot.errors import InputError
from cpjdot.names import counted, listing, name_key, tally
from cpjdot.settings.data import DataSettings

Cells = list[str | None]


@dataclass(frozen=True)
class Catalogue:
    """One entry per image. `images` are the ends of paths, in any letter case.

    `lesions` are the groups of `data.group_by=group`. `columns` hold all else that is known.
    `is_complete` means that any other image below the folder is not of the data set's kind.
    One that `repeats_lesions` is known to show some lesions in several images.
    """

    dataset: str
    images: Cells
    diagnoses: Cells
    lesions: Cells
    columns: dict[str, Cells] = field(default_factory=dict, compare=False)
    is_complete: bool = False
    repeats_lesions: bool = False

    def take(self, rows: Sequence[int]) -> Self:
        def taken(cells: Cells) -> Cells:
            return [cells[row] for row in rows]

        return replace(
            self,
            images=taken(self.images),
            diagnoses=taken(self.diagnoses),
            lesions=taken(self.lesions),
            columns={name: taken(cells) for name, cells in self.columns.items()},
        )

    def column(self, key: str) -> Cells | None:
        return next(
            (c for name, c in self.columns.items() if name_key(name) == name_key(key)), None
        )


def cells(table: Table, key: str) -> Cells:
    """A column's texts, all blank if the table lacks it."""
    column = table.find(key)
    return list(table.text(column) if column else blanks(len(table)))


def all_cells(table: Table) -> dict[str, Cells]:
    return {column: list(table.text(column)) for column in table.columns if table.is_flat(column)}


def has_columns(table: Table, *keys: str) -> bool:
    return all(map(table.find, keys))


def join_images(
    catalogue: Catalogue,
    name: str,
    folder: Path,
    files: Sequence[Path],
    data: DataSettings,
    *,
    unlisted: bool,
) -> Domain:
    """Join entries to images by file name, which leaves out masks and clinical photographs.

    With `unlisted`, the images that have no entry come last, without labels.
    """
    images = list(filter(is_image, files))
    index = ImageIndex(images)
    written = {row: image for row, image in enumerate(catalogue.images) if image is not None}
    rows: dict[Path, int] = {}
    missing, listed = [], set()
    for row, image in written.items():
        if namesakes := index.find(image):
            rows.setdefault(namesakes[0], row)
            listed.update(namesakes)
        else:
            missing.append(image)
    kept = catalogue.take(list(rows.values()))

    chosen = kept.column(data.label_column) if data.label_column != "auto" else None
    diagnoses = [diagnosis or "no diagnosis" for diagnosis in kept.diagnoses]
    labels = texts(map(ham10000_class, diagnoses) if chosen is None else chosen)
    unmapped = [text for text, label in zip(diagnoses, labels, strict=True) if label is None]
    notice = (
        f"{name} is read as {catalogue.dataset}: {len(rows) - len(unmapped):,} of its "
        f"{counted(len(written), 'record')} give a labelled image."
    )
    if missing:
        notice += f" No image below {folder} for {len(missing):,}: {listing(missing)}."
    if unmapped and chosen is None:
        notice += (
            f" Outside HAM10000's classes are {len(unmapped):,}: {tally(unmapped)}. To take a "
            "column's own words for classes, set data.label_column."
        )
    if not rows:
        raise InputError(f"{notice} Unpack the images beside the table, or set data.root.")

    columns = kept.columns
    if data.group_by == "group" and any(kept.lesions):
        columns = columns | {"group": kept.lesions}
    groups, grouping = column_groups(list(columns), lambda c: texts(columns[c]), data.group_by)
    if groups is None and catalogue.repeats_lesions and data.group_by != "none":
        text = (
            "this data set shows some lesions several times, but no lesion_id says which, so they "
            "may lie in several parts and flatter the coverage. Add the download's full metadata."
        )
        grouping = replace(grouping, ignored=grouping.ignored or (text,))
    ids, paths = relative_ids(list(rows), folder), texts(map(str, rows))
    domain = Domain(name, ids, labels, groups, paths=paths, grouping=grouping)
    side = {n: texts(found) for n in data.side_columns if (found := kept.column(n)) is not None}
    domain = with_side_cells(domain, side, data.side_columns)

    all_ids = relative_ids(images, folder)
    masks = find_masks(list(all_ids))
    others = [
        at for at, image in enumerate(images) if image not in listed and all_ids[at] not in masks
    ]
    if others and catalogue.is_complete:
        notice += f" Passed over {counted(len(others), 'image')} of another site or kind."
    elif others:
        names = listing(all_ids[others])
        notice += f" No record names {counted(len(others), 'other image')}: {names}."
        if unlisted:
            paths = texts(str(images[at]) for at in others)
            extra = Domain(name, all_ids[others], blanks(len(others)), paths=paths)
            domain = concatenate([domain, extra])
    if len(listed) > len(rows):
        notice += f" Passed over {counted(len(listed) - len(rows), 'namesake')} of its images."
    if masks:
        notice += f" Passed over {counted(len(masks), 'mask')}."
    return domain.noting(notice)
