"""HAM10000, PH2, Derm7pt and collections of the ISIC archive, read as they are distributed."""

import json
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from cpjdot.data.diagnoses import ham10000_class
from cpjdot.data.domain import Domain, Texts, blanks, texts
from cpjdot.data.readers.folders import is_image, list_files, relative_ids
from cpjdot.data.readers.tables import Table, read_table
from cpjdot.errors import InputError
from cpjdot.files.paths import locate, path_parts
from cpjdot.files.text import read_text
from cpjdot.names import counted, listing, name_key, tally

# The folder that holds a download may be this many levels above its table of labels.
TABLE_DEPTH = 3

_TABLE_NAME = re.compile(r"meta\.csv|.*(metadata|groundtruth).*\.(csv|tab|tsv)|ham10000_metadata")
_CHALLENGE_COLUMNS = ("MEL", "NV", "BCC", "AK", "AKIEC", "BKL", "DF", "VASC", "SCC", "UNK")
_PH2_DIAGNOSES = {"0": "common nevus", "1": "atypical nevus", "2": "melanoma"}


@dataclass(frozen=True)
class Record:
    """One image's entry in a data set. `image` is the end of its path, in any letter case."""

    image: str
    diagnosis: str | None
    lesion: str | None = None
    site: str | None = None


@dataclass(frozen=True)
class Catalogue:
    dataset: str
    records: list[Record]


def read_skin_folder(folder: Path, files: Sequence[Path], site: str | None = None) -> Domain | None:
    """The known data set among a folder's `files`, or None if there is none."""
    catalogue = _find_catalogue(folder, files)
    if catalogue is None or (site is not None and catalogue.dataset != "HAM10000"):
        return None
    if site is not None:
        catalogue = _of_site(catalogue, site, folder)
    return _domain(catalogue, folder, files, str(folder / (site or "")))


def read_skin_table(table: Table, root: str | None) -> Domain | None:
    """The known data set that a table describes, or None. Its images lie beside it or in `root`."""
    if (catalogue := parse_catalogue(table)) is None:
        return None
    folder = table.path.parent
    if root is not None:
        folder = locate(root)
    elif catalogue.dataset == "Derm7pt" and folder.name == "meta":
        folder = folder.parent
    return _domain(catalogue, folder, list_files(folder), str(table.path))


def parse_catalogue(table: Table) -> Catalogue | None:
    """A table's records, if its columns are those of a known data set."""
    if table.find("label", "path", "features"):
        return None

    def has(*keys: str) -> bool:
        return all(map(table.find, keys))

    def catalogue(dataset: str, images: Texts, *others: Texts) -> Catalogue:
        rows = zip(images, *others, strict=True)
        return Catalogue(dataset, [Record(*row) for row in rows if row[0] is not None])

    if has("image_id", "dx"):
        keys = ("image_id", "dx", "lesion_id", "dataset")
        return catalogue("HAM10000", *(_column(table, key) for key in keys))
    if has("case_num", "diagnosis", "derm"):
        return catalogue("Derm7pt", *(_column(table, k) for k in ("derm", "diagnosis", "case_num")))
    if has("isic_id") and table.find("diagnosis", "diagnosis_1", "diagnosis_3"):
        images, lesions = _column(table, "isic_id"), _column(table, "lesion_id")
        return catalogue("ISIC", images, _archive_diagnoses(table), lesions)
    if has("image", "mel", "nv"):
        images = _column(table, "image")
        lesions = texts(map(_challenge_lesions(table.path).get, images))
        return catalogue("ISIC", images, _challenge_diagnoses(table), lesions)
    return None


def _column(table: Table, key: str) -> Texts:
    column = table.find(key)
    return table.text(column) if column else blanks(len(table))


def _archive_diagnoses(table: Table) -> Texts:
    """The current `diagnosis_3` where a row has one, else the older wording, else a coarser one."""
    keys = ("diagnosis_3", "diagnosis", "diagnosis_2", "diagnosis_1")
    rows = zip(*(_column(table, key) for key in keys), strict=True)
    return texts(next(filter(None, row), None) for row in rows)


def _challenge_diagnoses(table: Table) -> Texts:
    columns = [column for key in _CHALLENGE_COLUMNS if (column := table.find(key))]
    marks = table.numbers(columns) == 1
    return texts(columns[row.argmax()] if row.sum() == 1 else None for row in marks)


def _challenge_lesions(ground_truth: Path) -> dict[str, str | None]:
    """Each image's lesion, which the challenges keep in a second table."""
    file = ground_truth.with_name(ground_truth.name.replace("GroundTruth", "Metadata"))
    if file == ground_truth or not file.is_file():
        return {}
    table = read_table(file)
    return dict(zip(_column(table, "image"), _column(table, "lesion_id"), strict=True))


def _find_catalogue(folder: Path, files: Sequence[Path]) -> Catalogue | None:
    near = [f for f in files if not is_image(f) and len(f.parts) - len(folder.parts) <= TABLE_DEPTH]
    if any(file.name.lower().startswith("ham10000_metadata") for file in near):
        # HAM10000's official download also holds the test set of the 2018 challenge.
        near = [file for file in near if not file.name.startswith("ISIC2018_Task3_Test")]
    found = {
        file: catalogue
        for file in near
        if (parse := _parser(file.name.lower())) and (catalogue := parse(file))
    }
    if not found:
        records = [file for file in near if re.fullmatch(r"ISIC_\d+(\.json)?", file.name)]
        return Catalogue("ISIC", list(map(_parse_isic_record, records))) if records else None
    first, *others = found.values()
    if any(other != first for other in others):
        names = listing(str(file.relative_to(folder)) for file in found)
        raise InputError(
            f"{folder} holds several tables of diagnoses: {names}. Give the folder of one data "
            "set, or the table itself."
        )
    return first


def _parser(name: str) -> Callable[[Path], Catalogue | None] | None:
    if name == "ph2_dataset.txt":
        return _parse_ph2
    return _parse_table if _TABLE_NAME.fullmatch(name) else None


def _parse_table(file: Path) -> Catalogue | None:
    try:
        table = read_table(file)
    except InputError:
        if "ham10000" in file.name.lower() or b"isic_" in file.read_bytes()[:4096].lower():
            raise
        return None  # somebody's own notes, which happen to be called metadata
    return parse_catalogue(table)


def _parse_ph2(file: Path) -> Catalogue:
    records = []
    for line in read_text(file)[0].splitlines():
        cells = [cell.strip() for cell in re.split(r"\|\|?", line.strip().removeprefix("||"))]
        if len(cells) >= 3 and re.fullmatch(r"IMD\d+", cells[0]):
            records.append(Record(cells[0], _PH2_DIAGNOSES.get(cells[2], cells[2] or None)))
    return Catalogue("PH2", records)


def _parse_isic_record(file: Path) -> Record:
    """The archive's older downloads keep a JSON record beside each image."""
    try:
        content = json.loads(file.read_bytes())
        clinical = (content.get("meta") or content["metadata"])["clinical"]
        diagnosis = clinical.get("diagnosis_3") or clinical.get("diagnosis")
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(
            f"{file} is not a whole ISIC record with clinical metadata. Download it again, or "
            "remove it."
        ) from None
    return Record(file.stem, diagnosis, clinical.get("lesion_id"))


def _of_site(catalogue: Catalogue, site: str, folder: Path) -> Catalogue:
    sites = [record.site for record in catalogue.records if record.site]
    if not sites:
        raise InputError(
            f"{folder / site} does not exist, and this copy of HAM10000's metadata has no dataset "
            "column to choose a site by. Get the metadata from the Harvard Dataverse."
        )
    records = [r for r in catalogue.records if name_key(r.site or "") == name_key(site)]
    if not records:
        raise InputError(f"HAM10000 in {folder} has no site {site}. Choose from {tally(sites)}.")
    return Catalogue(catalogue.dataset, records)


def _domain(catalogue: Catalogue, folder: Path, files: Sequence[Path], name: str) -> Domain:
    """Join records to images by file name, which leaves out masks and clinical photographs."""
    images: dict[str, list[Path]] = {}
    for file in filter(is_image, files):
        images.setdefault(_image_key(file.name), []).append(file)

    kept: dict[Path, Record] = {}
    missing = []
    for record in catalogue.records:
        if image := _choose(record, images.get(_image_key(record.image), [])):
            kept.setdefault(image, record)
        else:
            missing.append(record.image)
    diagnoses = [record.diagnosis or "no diagnosis" for record in kept.values()]
    labels = texts(map(ham10000_class, diagnoses))
    unmapped = [name for name, label in zip(diagnoses, labels, strict=True) if label is None]

    notice = (
        f"{name} is read as {catalogue.dataset}: {len(kept) - len(unmapped):,} of its "
        f"{counted(len(catalogue.records), 'record')} give a labelled image."
    )
    if missing:
        notice += f" No image below {folder} for {len(missing):,}: {listing(missing)}."
    if unmapped:
        notice += f" Outside HAM10000's classes are {len(unmapped):,}: {tally(unmapped)}."
    if not kept:
        raise InputError(f"{notice} Unpack the images beside the table, or set data.root.")
    lesions = texts(record.lesion for record in kept.values())
    return Domain(
        name,
        relative_ids(list(kept), folder),
        labels,
        lesions if any(lesions) else None,
        paths=texts(map(str, kept)),
        notices=(notice,),
    )


def _image_key(written: str) -> str:
    name = Path(*path_parts(written)[-1:])
    return (name.stem if is_image(name) else name.name).casefold().removesuffix("_downsampled")


def _choose(record: Record, namesakes: Sequence[Path]) -> Path | None:
    """Of images with the right name, the first in the folder that the record names, if any."""
    folders = [part.casefold() for part in path_parts(record.image)[:-1]]
    for image in namesakes:
        if [part.casefold() for part in image.parts[-1 - len(folders) : -1]] == folders:
            return image
    return None
