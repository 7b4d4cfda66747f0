"""From the `data` settings to a `Task`: read both domains, match classes, split the target."""

import hashlib
import json
from dataclasses import replace
from pathlib import Path
from typing import get_args

import numpy as np

from cpjdot.data.classes import class_structure, match_classes
from cpjdot.data.domain import Domain, Domains, blanks, concatenate, is_given, texts
from cpjdot.data.inputs import locate_input, read_samples
from cpjdot.data.integrity import copy_notices, map_files, verify_domains
from cpjdot.data.provenance import differences
from cpjdot.data.readers.ssda_lists import read_standard_target, standard_lists
from cpjdot.data.samples import UNLABELED, Part, Samples, Task
from cpjdot.data.splits import split_target
from cpjdot.errors import InputError
from cpjdot.files.paths import locate
from cpjdot.names import counted, listing, name_key
from cpjdot.settings import Settings
from cpjdot.settings.data import DataSettings


def load_task(settings: Settings) -> Task:
    """Read, verify and split. The task holds image paths even if `model.frozen` is set."""
    domains = read_domains(settings.data)
    verified = verify_domains(domains, skip_unreadable=settings.data.skip_unreadable)
    return split_task(verified, settings)


def read_domains(data: DataSettings) -> Domains:
    """The source and the target, each in the order of its ids. No image is opened yet."""
    source_path, target_path = data.inputs()
    if data.source is None and (data.unlabeled or data.root or data.lists):
        raise InputError(
            "data.unlabeled, data.root and data.lists need a source and a target. "
            "Add --source and --target, or a --config that names them."
        )
    if data.lists is not None:
        lists = standard_lists(locate(data.lists), source_path, target_path, data.shots)
        data = data.model_copy(update={"root": data.root or str(locate(source_path).parent)})
        source_path, target_path = map(str, lists)
    source = read_samples(source_path, data)
    standard = read_standard_target(locate_input(target_path, data), data)
    target = _aligned(standard or read_samples(target_path, data), source)
    if data.unlabeled is not None:
        pool = read_samples(data.unlabeled, data, every_image=True)
        _check_provenance(pool, target)
        target = _with_pool(target, _aligned(pool, source))
    domains = match_classes(*(domain.take(np.argsort(domain.ids)) for domain in (source, target)))
    class_structure(domains.classes, data)  # a mistake there should not wait for the image check
    return domains


def split_task(domains: Domains, settings: Settings) -> Task:
    split = split_target(domains.target, settings.data, seed=settings.seed)
    target = _samples(domains.target, domains.classes)
    parts = {part: target.take(np.array(rows, dtype=int)) for part, rows in split.rows.items()}
    class_groups, conflicts = class_structure(domains.classes, settings.data)
    notices = (
        *domains.source.notices,
        *domains.target.notices,
        *split.notices,
        *_shared_groups(domains),
        *copy_notices(domains, split.rows),
    )
    return Task(
        classes=domains.classes,
        source=_samples(domains.source, domains.classes),
        labeled=parts["labeled"],
        unlabeled=parts["unlabeled"].without_labels(),
        validation=parts["validation"],
        heldout=parts["heldout"],
        class_groups=class_groups,
        conflicts=conflicts,
        feature_names=domains.source.feature_names,
        notices=tuple(dict.fromkeys(notices)),
        transductive=domains.target.transductive,
    )


def fingerprint(task: Task, *, content: bool = True) -> str:
    """A hash of everything that training and evaluation read. Moving the files leaves it alone.

    Without `content`, it leaves out images and features, and so is the same after embedding.
    """
    conflicts = None if task.conflicts is None else task.conflicts.tolist()
    digest = hashlib.sha256(json.dumps([task.classes, task.class_groups, conflicts]).encode())
    for samples in map(task.part, get_args(Part)):
        groups = None if samples.groups is None else samples.groups.tolist()
        digest.update(json.dumps([samples.ids.tolist(), samples.labels.tolist(), groups]).encode())
        if not content:
            continue
        if samples.features is not None:
            digest.update(np.ascontiguousarray(samples.features).ravel().data)
        else:
            for hashed in map_files(_file_digest, list(np.asarray(samples.paths)), "Hashing"):
                digest.update(hashed)
    return digest.hexdigest()


def _file_digest(path: str) -> bytes:
    with Path(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


def _aligned(domain: Domain, source: Domain) -> Domain:
    """The domain with the source's kind of sample, and its feature columns in the same order."""
    if source.features is None and domain.features is None:
        return domain
    if source.features is None or domain.features is None:
        images, features = (source, domain) if source.features is None else (domain, source)
        raise InputError(
            f"{images.name} holds images, and {features.name} holds features. Give the same kind "
            "for both; python -m pipelines.embed turns images into features."
        )
    _check_provenance(domain, source)
    if source.feature_names and domain.feature_names:
        order = _column_order(domain, source)
        features_in_order = np.ascontiguousarray(domain.features[:, order])
        return replace(domain, features=features_in_order, feature_names=source.feature_names)
    if domain.features.shape[1] != source.features.shape[1]:
        raise InputError(
            f"{source.name} has {counted(source.features.shape[1], 'feature')}, and {domain.name} "
            f"has {domain.features.shape[1]:,}. Make both with the same extractor."
        )
    return domain


def _check_provenance(domain: Domain, other: Domain) -> None:
    if unlike := differences(other.provenance, domain.provenance):
        raise InputError(
            f"{other.name} and {domain.name} were embedded differently, in {', '.join(unlike)}. "
            "Make both with the same model settings."
        )


def _column_order(domain: Domain, source: Domain) -> list[int]:
    own, wanted = list(domain.feature_names or ()), list(source.feature_names or ())
    keys, wanted_keys = own, wanted
    if set(own) != set(wanted):
        keys, wanted_keys = list(map(name_key, own)), list(map(name_key, wanted))
    position = {key: at for at, key in enumerate(keys)}
    if sorted(keys) == sorted(wanted_keys) and len(position) == len(keys):
        return [position[key] for key in wanted_keys]
    differences = [
        f"Only {side.name} has {listing(extra)}."
        for side, names, others in ((source, wanted, set(keys)), (domain, own, set(wanted_keys)))
        if (extra := [name for name in names if name_key(name) not in others])
    ]
    remedy = "Name the columns alike, or choose them with data.feature_columns."
    notices = [*source.notices, *domain.notices]
    raise InputError(" ".join(["The feature columns differ.", *differences, remedy, *notices]))


def _with_pool(target: Domain, pool: Domain) -> Domain:
    """Add the samples of `data.unlabeled`, but for images that the target already has."""
    if target.paths is not None and pool.paths is not None:
        known = set(target.paths)
        new = np.array([path not in known for path in pool.paths])
        if not new.all():
            notice = f"{pool.name}: the target already has {counted((~new).sum(), 'image')} of it."
            pool = pool.take(new).noting(notice)
    if pool.has_label.any():
        pool = pool.noting(f"{pool.name} is data.unlabeled, so its labels are not used.")
    ids = pool.ids
    while not set(ids).isdisjoint(target.ids):
        ids = texts(f"unlabeled/{name}" for name in ids)
    return concatenate([target, replace(pool, ids=ids, labels=blanks(len(pool)), splits=None)])


def _shared_groups(domains: Domains) -> list[str]:
    source, target = domains.source.groups, domains.target.groups
    if source is None or target is None:
        return []
    if not (shared := sorted(set(source[is_given(source)]) & set(target))):
        return []
    return [
        f"The source and the target share {counted(len(shared), 'group')}: {listing(shared)}. If "
        "those are the same subjects, remove them from the source: they flatter the results."
    ]


def _samples(domain: Domain, classes: tuple[str, ...]) -> Samples:
    index = {name: number for number, name in enumerate(classes)}
    labels = np.array([index.get(name, UNLABELED) for name in domain.labels], dtype=np.int64)
    groups = None
    if domain.groups is not None and (given := is_given(domain.groups)).any():
        # A sample without a group is a group of its own.
        groups = np.where(given, domain.groups, texts(f"id {name}" for name in domain.ids))
    return Samples(domain.ids, labels, groups, domain.features, domain.paths)
