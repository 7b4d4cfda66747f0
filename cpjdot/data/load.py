"""From the `data` settings to a `Task`: read both domains, match classes, split the target."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import get_args

import numpy as np

from cpjdot.conformal.strata import strata_of
from cpjdot.data.checks.integrity import contrast_notices, map_files, verify_domains
from cpjdot.data.checks.sampling import sampling_caveats
from cpjdot.data.domain import (
    Domain,
    Domains,
    Expected,
    blanks,
    concatenate,
    is_given,
    split_name,
    texts,
)
from cpjdot.data.groups.copies import copy_notices
from cpjdot.data.groups.subjects import check_group_by, given_grouping, settle_groups
from cpjdot.data.images.decoding import content_digest
from cpjdot.data.images.levels import level_rule, shared_levels
from cpjdot.data.inputs import locate_input, read_samples
from cpjdot.data.matching.class_maps import map_classes
from cpjdot.data.matching.classes import class_structure, match_classes, match_names, no_labels
from cpjdot.data.matching.columns import aligned, coded, joined
from cpjdot.data.readers.label_batches import with_label_files
from cpjdot.data.readers.ssda_lists import read_standard_target, standard_lists
from cpjdot.data.samples import UNLABELED, Part, Samples, Task
from cpjdot.data.splitting.draws import with_draws, with_roles
from cpjdot.data.splitting.every_label import split_every_label
from cpjdot.data.splitting.few_shot import PARTS, split_target
from cpjdot.errors import InputError
from cpjdot.files.paths import locate
from cpjdot.names import counted, listing
from cpjdot.settings import Settings
from cpjdot.settings.data import DataSettings


def load_task(settings: Settings) -> Task:
    """Read the source and the target, check every sample, and split the target.

    Parameters
    ----------
    settings : Settings
        `settings.data` names the inputs and says how to read them. The method and the seed decide
        the split.

    Returns
    -------
    Task
        `classes` are the class names. `source`, `labeled`, `unlabeled`, `validation` and `heldout`
        each have `ids` of shape (n,), `labels` of shape (n,) that index `classes` or are −1, and
        either float32 `features` of shape (n, width) or image `paths` of shape (n,). Images stay
        paths even if `model.frozen` is set. `notices` lists what was guessed or left out, and
        `caveats` those notices that bear on the guarantee.

    Raises
    ------
    InputError
        If an input cannot be read, the two do not fit together, or the labels are too few to split.

    Examples
    --------
    >>> from cpjdot.config import load_settings
    >>> from cpjdot.data.load import load_task
    >>> task = load_task(load_settings("mnist-digits", {"data.shots": 2}))
    >>> len(task.classes), task.source.features.shape, task.labeled.labels.shape
    (10, (5000, 64), (20,))
    """
    domains = read_domains(settings.data)
    verified = verify_domains(
        domains,
        skip_unreadable=settings.data.skip_unreadable,
        dicom_headers=settings.model.dicom_headers,
    )
    return split_task(verified, settings)


def read_domains(data: DataSettings, *, needs_labels: bool = True) -> Domains:
    """The source and the target, each in the order of its ids. No image is opened yet."""
    domains = coded(match_classes(*read_inputs(data), data, needs_labels=needs_labels), data)
    class_structure(domains.classes, data)  # a mistake there should not wait for the image check
    return domains


def read_inputs(data: DataSettings) -> tuple[Domain, Domain]:
    """Read the source and the target with their cells as written, and apply the class maps."""
    source_paths, target_path = data.inputs()
    if data.source is None and (data.unlabeled or data.root or data.lists):
        raise InputError(
            "data.unlabeled, data.root and data.lists need a source and a target. "
            "Add --source and --target, or a --config that names them."
        )
    if data.lists is not None:
        folder = locate(data.lists)
        lists = [standard_lists(folder, path, target_path, data.shots) for path in source_paths]
        data = data.model_copy(update={"root": data.root or str(locate(source_paths[0]).parent)})
        source_paths, target_path = [str(pair[0]) for pair in lists], str(lists[0][1])
    source, target = _with_target(_read_sources(source_paths, data), target_path, data)
    source, target = map_classes(source, target, data)
    return source.take(np.argsort(source.ids)), target.take(np.argsort(target.ids))


def split_task(domains: Domains, settings: Settings) -> Task:
    domains = settle_groups(domains, settings.data)
    class_groups, conflicts = class_structure(domains.classes, settings.data)
    extra_cases: tuple[str, ...] = ()
    picked_labels = 0
    all_are_random = settings.data.random_labels or settings.data.labels is not None
    if domains.target.drawn is not None and not all_are_random:
        takes = strata_of(settings.eval, domains.classes, class_groups).takes_extra_cases
        marked, extra_cases = with_roles(domains.target, set(compress(domains.classes, takes)))
        domains = replace(domains, target=marked)
        picked_labels = 0 if marked.splits is None else int(is_given(marked.splits).sum())
    given = _given_parts(domains.target)
    if settings.protocol.uses_every_label:
        split = split_every_label(domains, settings)
        # Unless a budget is simulated, it was the user who chose the rows to label.
        chosen: tuple[Part, ...] = ("labeled",) if {"labeled", "validation"} & set(given) else ()
        given = (*chosen, "unlabeled") if settings.data.labels is None else ()
    else:
        split = split_target(domains.target, settings.data, seed=settings.seed)
    target = _samples(domains.target, domains.classes)
    parts = {part: target.take(np.array(rows, dtype=int)) for part, rows in split.rows.items()}
    sides = domains.source, domains.target
    levels = shared_levels(side.extents for side in sides)
    rule = level_rule(settings.model, levels)
    notices = (
        *domains.source.notices,
        *domains.target.notices,
        *(text for side in sides for text in contrast_notices(side, rule)),
        *split.notices,
        *copy_notices(domains, split.rows),
    )
    task = Task(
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
        coding=domains.coding,
        levels=levels,
        embedded_by=domains.embedded_by,
        given_parts=given,
        extra_cases=extra_cases,
        picked_labels=picked_labels,
        related=target.take(np.array(split.related)) if split.related else None,
        side_coding=domains.side_coding,
        medians=domains.medians,
        grouped_by=given_grouping(domains.target),
    )
    return replace(task, notices=(*task.notices, *sampling_caveats(task)))


def fingerprint(task: Task, *, content: bool = True) -> str:
    """A hash of everything that training and evaluation read. Moving the files leaves it alone.

    Features that `embedded_by` vouches for round differently on other hardware, so their images
    and that name stand for them.
    Without `content`, it leaves out images and features, and so is the same after embedding.
    """
    conflicts = None if task.conflicts is None else task.conflicts.tolist()
    digest = hashlib.sha256(json.dumps([task.classes, task.class_groups, conflicts]).encode())
    for samples in map(task.part, get_args(Part)):
        groups = None if samples.groups is None else samples.groups.tolist()
        digest.update(json.dumps([samples.ids.tolist(), samples.labels.tolist(), groups]).encode())
        if samples.side is not None:
            digest.update(samples.side.tobytes())
        if not content:
            continue
        if samples.features is not None and task.embedded_by is None:
            for matrix in (samples.features, samples.layers):
                digest.update(b"" if matrix is None else np.ascontiguousarray(matrix).ravel().data)
        else:
            for hashed in map_files(content_digest, list(np.asarray(samples.paths)), "Hashing"):
                digest.update(hashed)
    if content and task.embedded_by is not None:
        digest.update(task.embedded_by.encode())
    return digest.hexdigest()


def _read_sources(paths: Sequence[str], data: DataSettings) -> Domain:
    """All sources as one. A class is spelt as in the first source that has it."""
    places = [locate_input(path, data) for path in paths]
    if twice := [path for path, at in zip(paths, places, strict=True) if places.count(at) > 1]:
        raise InputError(f"The source {twice[0]} is given twice. Give each source once.")
    sources = [read_samples(paths[0], data)]
    for path in paths[1:]:
        known = {label for source in sources for label in source.labels if label is not None}
        source = read_samples(path, data, expected=Expected().like(sources[0]))
        spelling = match_names(source.labels[source.has_label], sorted(known))
        sources.append(replace(source, labels=texts(spelling.get(n, n) for n in source.labels)))
    if len(sources) == 1:
        return sources[0]
    if empty := [source for source in sources if not source.has_label.any()]:
        raise InputError(no_labels("source", empty[0]))
    whole = joined(sources, [f"source{number}" for number, _ in enumerate(sources, 1)])
    sizes = ", ".join(f"{source.name} ({len(source):,})" for source in sources)
    return replace(whole, name=" + ".join(source.name for source in sources)).noting(
        f"The sources are joined, and each of their samples weighs the same: {sizes}."
    )


def _with_target(source: Domain, path: str, data: DataSettings) -> tuple[Domain, Domain]:
    """The source, and the target with its pool, in the same columns."""
    expected = Expected(classes=tuple(set(source.labels) - {None})).like(source)
    standard = read_standard_target(locate_input(path, data), data)
    target = _with_splits(standard or read_samples(path, data, expected=expected), data)
    check_group_by(target.name, target.grouping, data.group_by)
    if data.unlabeled is None:
        source, target = aligned([source, target])
    else:
        pool = read_samples(data.unlabeled, data, every_image=True, expected=expected)
        source, target, pool = aligned([source, target, pool])
        target = _with_pool(target, pool)
    classes = expected.classes or ()
    target = with_label_files(target, data, classes)
    return source, with_draws(target, data, classes, locate_input(path, data))


def _with_splits(target: Domain, data: DataSettings) -> Domain:
    """The splits that can apply. A `test` without any label is no held-out part, but a pool."""
    if target.splits is None or target.transductive:
        return target
    if not data.use_splits:
        return replace(target, splits=None)
    labelled = set(target.splits[target.has_label])
    bare = {name for name in set(target.splits) - labelled if name and split_name(name) in PARTS}
    if not (bare := {name for name in bare if split_name(name) != "unlabeled"}) or not labelled:
        return target
    splits = texts(None if name in bare else name for name in target.splits)
    return replace(target, splits=splits).noting(
        f"{target.name}: no sample of the split {listing(sorted(bare))} has a label, so they count "
        "as unlabelled."
    )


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


def _given_parts(target: Domain) -> tuple[Part, ...]:
    written = () if target.splits is None else set(target.splits) - {None}
    parts = {split_name(name) for name in written} | {
        None if target.has_label.all() else "unlabeled"
    }
    if parts - {None, "unlabeled"} == {"labeled"} and target.splits is not None:
        # Where every row with a label says `labeled`, that names no part.
        marked = target.splits[target.has_label]
        if all(name and split_name(name) in ("labeled", "unlabeled") for name in set(marked)):
            parts.remove("labeled")
    return tuple(part for part in PARTS if part in parts)


def _samples(domain: Domain, classes: tuple[str, ...]) -> Samples:
    index = {name: number for number, name in enumerate(classes)}
    labels = np.array([index.get(name, UNLABELED) for name in domain.labels], dtype=np.int64)
    groups = None
    if domain.groups is not None and (given := is_given(domain.groups)).any():
        # A sample without a group is a group of its own.
        groups = np.where(given, domain.groups, texts(f"id {name}" for name in domain.ids))
    matrices = domain.features, domain.paths, domain.side, domain.layers
    return Samples(domain.ids, labels, groups, *matrices)
