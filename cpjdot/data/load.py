"""From the `data` settings to a `Task`: read both domains, match their classes, split the target."""

import hashlib

import numpy as np

from cpjdot.data.domain import Domain, Domains
from cpjdot.data.inputs import read_samples
from cpjdot.data.samples import UNLABELED, Samples, Task
from cpjdot.data.splits import split_rows
from cpjdot.settings import Settings
from cpjdot.settings.data import DataSettings


def load_task(settings: Settings) -> Task:
    return split_task(read_domains(settings.data), settings)


def read_domains(data: DataSettings) -> Domains:
    source = read_samples(data.source or "mnist", data)
    target = read_samples(data.target or "digits", data)
    source, target = (domain.take(np.argsort(domain.ids)) for domain in (source, target))
    return Domains(tuple(sorted(set(source.labels))), source, target)


def split_task(domains: Domains, settings: Settings) -> Task:
    data, classes = settings.data, domains.classes
    split_seed = settings.seed if data.split_seed is None else data.split_seed
    heldout_seed = split_seed if data.heldout_seed is None else data.heldout_seed
    rows = split_rows(domains.target, data, split_seed=split_seed, heldout_seed=heldout_seed)
    target = _samples(domains.target, classes)
    parts = {name: target.take(np.sort(np.array(part, dtype=int))) for name, part in rows.items()}
    return Task(
        classes,
        _samples(domains.source, classes),
        parts["labeled"],
        parts["unlabeled"].without_labels(),
        parts["validation"],
        parts["heldout"],
        feature_names=domains.source.feature_names,
    )


def fingerprint(task: Task) -> str:
    digest = hashlib.sha256(repr(task.classes).encode())
    for samples in (task.source, task.labeled, task.unlabeled, task.validation, task.heldout):
        digest.update(samples.labels.tobytes() + np.asarray(samples.features).tobytes())
    return digest.hexdigest()


def _samples(domain: Domain, classes: tuple[str, ...]) -> Samples:
    index = {name: number for number, name in enumerate(classes)}
    labels = np.array([index.get(name, UNLABELED) for name in domain.labels], dtype=np.int64)
    return Samples(domain.ids, labels, domain.groups, domain.features, domain.paths)
