"""Any input as a `Domain`: this module decides which reader a path needs."""

import os
from dataclasses import replace
from pathlib import Path

import pyarrow as pa

from cpjdot.data.datasets import ham10000
from cpjdot.data.datasets.catalogue import Catalogue, join_images
from cpjdot.data.datasets.digits import read_digits, read_mnist
from cpjdot.data.datasets.known import find_catalogue, image_folder, parse_catalogue
from cpjdot.data.domain import Domain, Expected, blanks, texts
from cpjdot.data.groups.copies import group_altered_copies
from cpjdot.data.readers.exports import plain_sheet
from cpjdot.data.readers.files import is_excluded, is_image_file, list_files, relative_ids
from cpjdot.data.readers.folders import read_folder
from cpjdot.data.readers.npz import read_npz
from cpjdot.data.readers.patients import with_patients
from cpjdot.data.readers.sample_tables import read_sample_table
from cpjdot.data.readers.shards import read_shards
from cpjdot.data.readers.ssda_lists import is_list, read_list
from cpjdot.data.tables.files import read_table
from cpjdot.errors import InputError
from cpjdot.files.paths import absolute, locate
from cpjdot.names import counted, listing
from cpjdot.settings.data import BUILT_IN, DataSettings


def read_samples(
    path: str | Path,
    data: DataSettings | None = None,
    *,
    every_image: bool = False,
    expected: Expected | None = None,
) -> Domain:
    """Read the samples of any input, in their order.

    Images are found, but not opened. Labels stay the names that the input gives them.

    Parameters
    ----------
    path : str or Path
        A folder, an image, a list, a table, an `.npz` file, or the built-in `mnist` or `digits`.
        A relative path starts from `data.root`, if that is set.
    data : DataSettings, optional
        How to read it, as in `Settings.data`. By default, columns and groups are guessed.
    every_image : bool, default False
        Whether a known skin data set keeps the images whose diagnosis has no class, unlabelled.
    expected : Expected, optional
        The classes and columns of the source or the model that the samples are for.

    Returns
    -------
    Domain
        `ids` and `labels` are object arrays of shape (n,), with None for a missing label. `groups`
        is such an array, or None. Either `features` is a float32 array of shape (n, width), with
        NaN for missing values, or `paths` of shape (n,) names the images. `notices` lists what
        was guessed or left out.

    Raises
    ------
    InputError
        If the input is missing, damaged or ambiguous. The message gives the cause and the remedy.

    Examples
    --------
    >>> from cpjdot.data.inputs import read_samples
    >>> samples = read_samples("digits")
    >>> samples.features.shape, samples.labels[:3].tolist()
    ((1797, 64), ['0', '1', '2'])
    """
    data, expected = data or DataSettings(), expected or Expected()
    if str(path) in BUILT_IN and (isinstance(path, str) or not path.exists()):
        return _read_built_in(str(path))
    samples = _read(locate_input(path, data), data, every_image, expected)
    pa.default_memory_pool().release_unused()  # Arrow would keep as much again as the features
    return with_related(samples, data)


def with_related(samples: Domain, data: DataSettings) -> Domain:
    """Add the groups that no column names: patients in paths or headers, and altered copies."""
    samples = with_patients(samples, data.group_by, studies=not data.reads_as_released)
    if data.reads_as_released or not data.group_copies or data.group_by == "none":
        return samples
    return group_altered_copies(samples)


def with_related_in_memory(samples: Domain, data: DataSettings) -> Domain:
    """Call `with_related` on samples from Python, whose ids may be the images' whole paths."""
    paths = samples.paths
    if paths is None or not all(isinstance(path, str | Path) for path in paths):
        return with_related(samples, data)
    # A folder above all of them, such as /home/pat2, names no patient. Only paths lose that part.
    named = zip(samples.ids, paths, strict=True)
    ids = texts(str(at) if name == str(path) else name for at, (name, path) in enumerate(named))
    absolutes = texts(str(absolute(path)) for path in paths)
    found = with_related(replace(samples, ids=ids, paths=absolutes), data)
    return replace(found, ids=samples.ids, paths=paths)


def _read(path: Path, data: DataSettings, every_image: bool, expected: Expected) -> Domain:
    def known(catalogue: Catalogue, folder: Path, files: list[Path]) -> Domain:
        unlisted = expected.new_samples and folder == path
        domain = join_images(catalogue, str(path), folder, files, data, unlisted=unlisted)
        if not (every_image or domain.has_label.any()):
            raise InputError(" ".join([*domain.notices, "Check the download."]))
        return domain if every_image else domain.take(domain.has_label)

    if path.is_dir():
        files, notices = _included(path, data)
        if catalogue := find_catalogue(path, files):
            return known(catalogue, path, files).noting(*notices)
        shards = read_shards(path, files, data, expected)
        return (shards or read_folder(path, files, data, expected.classes or ())).noting(*notices)
    if not path.is_file():
        files, catalogue = _site(path, data)
        return known(catalogue, path.parent, files)
    if is_image_file(path):
        ids = relative_ids([path], path.parent)
        return Domain(str(path), ids, blanks(1), paths=texts([str(path)]))
    if path.suffix.lower() == ".npz":
        return read_npz(path, data, expected)
    if path.suffix.lower() in (".txt", ".lst", ".list") and is_list(path, data.encoding):
        return read_list(path, data)
    table = read_table(path, data.encoding, fill_merged=not data.reads_as_released)
    if catalogue := parse_catalogue(table):
        folder = image_folder(catalogue, path, data.root)
        return known(catalogue, folder, _included(folder, data)[0])
    return read_sample_table(plain_sheet(table, data), data, expected)


def locate_input(path: str | Path, data: DataSettings) -> Path:
    """The absolute path of an input. It is under `data.root`, unless it only exists from here."""
    nearby = locate(str(path))
    rooted = locate(str(path), locate(data.root)) if data.root else nearby
    return nearby if os.path.lexists(nearby) and not os.path.lexists(rooted) else rooted


def _read_built_in(name: str) -> Domain:
    domain = read_mnist() if name == "mnist" else read_digits()
    if Path(name).exists():
        return domain.noting(f"{name} means the built-in digits. For your own, write ./{name}.")
    return domain


def _included(folder: Path, data: DataSettings) -> tuple[list[Path], list[str]]:
    """A folder's files but for those of `data.exclude`, and a notice of these."""
    files = list_files(folder)
    names = dict(zip(files, relative_ids(files, folder), strict=True)) if data.exclude else {}
    if not (gone := {f: name for f, name in names.items() if is_excluded(name, data.exclude)}):
        return files, []
    notice = (
        f"{folder}: data.exclude leaves out {counted(len(gone), 'file')}: {listing(gone.values())}."
    )
    return [file for file in files if file not in gone], [notice]


def _site(path: Path, data: DataSettings) -> tuple[list[Path], Catalogue]:
    """`HAM10000/rosendahl` is no folder, but the images that one site gave to that download."""
    folder = path.parent
    if folder.is_dir() and any(folder.glob("[Hh][Aa][Mm]10000_metadata*")):
        files = _included(folder, data)[0]
        if (catalogue := find_catalogue(folder, files)) and catalogue.dataset == ham10000.NAME:
            return files, ham10000.of_site(catalogue, path.name, folder)
    remedy = "Check the path and data.root"
    if not data.root:
        remedy = "Check the path, or name the folder that holds it with --set data.root=FOLDER"
    raise InputError(f"{path} does not exist. {remedy}.")
