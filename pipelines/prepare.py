"""The start of every long job: read the data, check it, and embed it for a frozen backbone."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cpjdot.data.census import describe
from cpjdot.data.domain import Domains
from cpjdot.data.integrity import verify_domains
from cpjdot.data.load import read_domains, split_task
from cpjdot.data.samples import Task
from cpjdot.settings import Settings
from cpjdot.settings.model import ModelSettings

logger = logging.getLogger(__name__)


def prepare_task(settings: Settings) -> Task:
    return prepare_tasks([settings])[0]


def prepare_tasks(settings_list: Sequence[Settings]) -> list[Task]:
    """One task for each of several settings that differ only in their seeds.

    The data is read, checked and embedded once, and the first task is described in the log.
    """
    first = settings_list[0]
    domains = read_domains(first.data)
    has_images = domains.source.features is None
    if has_images:
        from cpjdot.models.backbones import check_backbone

        check_backbone(first.model)
    domains = verify_domains(domains, skip_unreadable=first.data.skip_unreadable)
    tasks = [split_task(domains, settings) for settings in settings_list]
    logger.info("%s\n", describe(tasks[0], first.eval))
    if not (has_images and first.model.frozen):
        return tasks
    domains = _embedded(domains, first.model)
    return [split_task(domains, settings) for settings in settings_list]


def _embedded(domains: Domains, model: ModelSettings) -> Domains:
    from cpjdot.embedding import embed_samples

    source, target = domains.source, domains.target
    features = embed_samples(np.concatenate([source.paths, target.paths]), model)
    return replace(
        domains,
        source=replace(source, features=features[: len(source)]),
        target=replace(target, features=features[len(source) :]),
    )
