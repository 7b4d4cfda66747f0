"""Folders of images: by class, by split and class, with sheets of labels, or without labels."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

from cpjdot.data.domain import Domain, Grouping, Texts, split_name, texts
from cpjdot.data.groups.subjects import path_groups
from cpjdot.data.readers.files import IMAGE_FOLDERS, find_masks, is_image_file, relative_ids
from cpjdot.data.readers.label_sheets import with_sheets
from cpjdot.data.tables.formats import format_by_name
from cpjdot.errors import InputError
from cpjdot.names import counted, listing, name_key, tally
from cpjdot.settings.data import DataSettings

Place = tuple[str, ...]  # the folders that lead to an image

# What people call the one folder that holds a split's images when these have no classes.
_NO_CLASS = (*IMAGE_FOLDERS, "all", "unknown")


def read_folder(
    folder: Path, files: Sequence[Path], data: DataSettings, classes: Collection[str] = ()
) -> Domain:
    """The images among a folder's `files`. Each `id` is the path within the folder."""
    images = [file for file in files if is_image_file(file)]
    others = sorted(set(files) - set(images))
    if not images:
        raise _no_images(folder, others)
    paths = dict(zip(relative_ids(images, folder), map(str, images), strict=True))
    notices = []
    if data.skip_masks and (masks := find_masks(list(paths))):
        paths = {name: path for name, path in paths.items() if name not in masks}
        notices.append(
            f"{folder}: passed over {counted(len(masks), 'mask')} of other images: "
            f"{listing(sorted(masks))}. If they are samples, set data.skip_masks=false."
        )
    domain = _by_place(str(folder), list(paths), data.group_by)
    domain = replace(domain, paths=texts(paths.values())).noting(*notices)
    domain, sheets = with_sheets(domain, folder, others, data, classes)
    if unread := [file.suffix.lower() or "no suffix" for file in others if file not in sheets]:
        return domain.noting(
            f"{folder}: passed over {counted(len(unread), 'file')} of other types than images: "
            f"{tally(unread)}."
        )
    return domain


def _by_place(name: str, ids: list[str], group_by: str) -> Domain:
    """The splits, labels and groups that the images' folders stand for."""
    places = _without_wrappers([tuple(path.split("/")[:-1]) for path in ids])
    splits = None
    if parts := _split_folders(places):
        splits = texts(_written(place[0], parts) if place else None for place in places)
        inner = {top: _within_split(top, places) for top in parts}
        places = [inner[place[0]][place] if place and place[0] in parts else () for place in places]

    groups: Texts | None
    if group_by == "folder" and any(len(place) > 1 for place in places):
        groups, grouping = texts(p[0] if p else None for p in places), Grouping("folder")
        places = [place[1:] for place in places]
    else:
        tails = ["/".join([*p[1:], i.rpartition("/")[2]]) for p, i in zip(places, ids, strict=True)]
        subfolders = [place[1] if len(place) > 1 else None for place in places]
        groups, grouping = path_groups(tails, subfolders, group_by)
        if grouping.ignored and _share_subfolders(places):
            hint = " If the outer folders are the subjects, set data.group_by=folder."
            grouping = Grouping(ignored=(grouping.ignored[0] + hint,))
    labels = texts(p[0] if p and split_name(p[0]) != "unlabeled" else None for p in places)
    return Domain(name, texts(ids), labels, groups, splits, grouping=grouping)


def _without_wrappers(places: list[Place]) -> list[Place]:
    """Look past a lone folder that only holds the class folders, as in `amazon/images/<class>`."""
    while min(map(len, places)) > 1 and len({place[0] for place in places}) == 1:
        places = [place[1:] for place in places]
    return places


def _split_folders(places: list[Place]) -> dict[str, str]:
    """The part that each top folder stands for, if the layout is `train/`, `test/` and so on."""
    distinct = set(places)
    tops = {place[0] for place in distinct if place}
    parts = {top: part for top in tops if (part := _part_in_name(top))}
    nested = {place[0] for place in distinct if len(place) > 1}
    plain = all(map(split_name, tops)) and () not in distinct
    if plain and nested:
        return parts
    # A single `train` among other folders is a class: the vehicle. So are `control` and `test`.
    kinds = set(parts.values())
    is_divided = "train" in kinds and bool(kinds & {"heldout", "validation"})
    return parts if is_divided and (plain or nested & parts.keys()) else {}


def _part_in_name(folder: str) -> str | None:
    """The part that a name such as `Testing`, `test1`, `seg_train` or `train-set` holds."""
    words = name_key(folder).rstrip("0123456789").split("_")
    parts = {part for word in words if (part := split_name(word))}
    return split_name(folder) or (parts.pop() if len(parts) == 1 else None)


def _written(top: str, parts: dict[str, str]) -> str | None:
    return top if split_name(top) else parts.get(top)


def _within_split(top: str, places: list[Place]) -> dict[Place, Place]:
    """Each of a split's places without the split's folder, and without wrappers inside that."""
    inner = {place: place[1:] for place in set(places) if place[:1] == (top,)}
    while len(names := {place[:1] for place in inner.values()}) == 1 and (lone := names.pop()):
        is_wrapper = name_key(lone[0]) in _NO_CLASS or _part_in_name(lone[0]) == _part_in_name(top)
        if not is_wrapper:
            break
        inner = {place: rest[1:] for place, rest in inner.items()}
    return inner


def _share_subfolders(places: list[Place]) -> bool:
    """Whether there are more outer folders than names of inner ones, as with patients first."""
    pairs = {place[:2] for place in places if len(place) > 1}
    return len({outer for outer, _ in pairs}) > len({inner for _, inner in pairs})


def _no_images(folder: Path, files: Sequence[Path]) -> InputError:
    suffixes = [file.suffix.lower() or "no suffix" for file in files]
    content = f"only other files: {tally(suffixes)}" if files else "no files"
    remedy = (
        "Give a folder of class folders with JPEG, PNG, BMP, TIFF, WebP or DICOM files, or give a "
        "table by its own path."
    )
    for file in files:
        if kind := format_by_name(file.name):
            remedy += f" {file.name} is {kind.name}. {kind.remedy}."
            break
    return InputError(f"{folder} holds no images, and {content}. {remedy}")
