"""Any input as a `Domain`: this module decides which reader a path needs."""

import os
from pathlib import Path

from cpjdot.data.datasets.digits import read_digits, read_mnist
from cpjdot.data.datasets.skin import read_skin_folder, read_skin_table
from cpjdot.data.domain import Domain, blanks, texts
from cpjdot.data.readers.folders import is_image, list_files, read_folder, relative_ids
from cpjdot.data.readers.npz import read_npz
from cpjdot.data.readers.sample_tables import read_sample_table
from cpjdot.data.readers.ssda_lists import is_list, read_list
from cpjdot.data.readers.tables import read_table
from cpjdot.errors import InputError
from cpjdot.files.paths import locate
from cpjdot.settings.data import BUILT_IN, DataSettings


def read_samples(
    path: str | Path, data: DataSettings | None = None, *, every_image: bool = False
) -> Domain:
    """The samples of a folder, image, list, table, `.npz` file or built-in set, in their order.

    A relative path starts from `data.root` if that is set. Images are found, but not opened.
    A known skin data set leaves out the images whose diagnosis has no class, since they are no
    sample of the task; `every_image` keeps them, without labels.
    """
    data = data or DataSettings()

    def known(domain: Domain) -> Domain:
        if not (every_image or domain.has_label.any()):
            raise InputError(" ".join([*domain.notices, "Check the download."]))
        return domain if every_image else domain.take(domain.has_label)

    if str(path) in BUILT_IN and (isinstance(path, str) or not path.exists()):
        return _read_built_in(str(path))
    path = locate_input(path, data)
    if path.is_dir():
        files = list_files(path)
        skin = read_skin_folder(path, files)
        return known(skin) if skin else read_folder(path, files)
    if not path.is_file():
        return known(_read_site(path, data))
    if is_image(path):
        ids = relative_ids([path], path.parent)
        return Domain(str(path), ids, blanks(1), paths=texts([str(path)]))
    if path.suffix.lower() in (".npz", ".npy"):
        return _read_arrays(path)
    if path.suffix.lower() in (".txt", ".lst", ".list") and is_list(path, data.encoding):
        return read_list(path, data)
    table = read_table(path, data.encoding)
    skin = read_skin_table(table, data.root)
    return known(skin) if skin else read_sample_table(table, data)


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


def _read_arrays(path: Path) -> Domain:
    if path.suffix.lower() == ".npy":
        raise InputError(
            f"{path} holds a single array. Save it as np.savez(path, features=..., labels=...)."
        )
    return read_npz(path)


def _read_site(path: Path, data: DataSettings) -> Domain:
    """`HAM10000/rosendahl` is no folder, but the images that one site gave to that download."""
    folder = path.parent
    is_download = folder.is_dir() and any(folder.glob("[Hh][Aa][Mm]10000_metadata*"))
    if is_download and (site := read_skin_folder(folder, list_files(folder), path.name)):
        return site
    remedy = "Check the path and data.root"
    if not data.root:
        remedy = "Check the path, or name the folder that holds it with --set data.root=FOLDER"
    raise InputError(f"{path} does not exist. {remedy}.")
