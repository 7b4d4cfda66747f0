"""The start of every long job: read the data, check it, and embed it for a frozen backbone."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cpjdot.data.domain import Domains
from cpjdot.data.integrity import verify_domains
from cpjdot.data.load import read_domains, split_task
from cpjdot.data.overview import describe
from cpjdot.data.samples import Task
from cpjdot.settings import Settings
from cpjdot.settings.model import ModelSettings

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class CheckedData:
    """Data that is read and split, but not embedded. A job makes its refusals at this point."""

    domains: Domains
    settings_list: Sequence[Settings]
    tasks: list[Task]

    @property
    def needs_embedding(self) -> bool:
        return self.tasks[0].has_images and self.settings_list[0].model.frozen

    @property
    def trains_on_images(self) -> bool:
        return self.tasks[0].has_images and not self.needs_embedding

    def ready_tasks(self) -> list[Task]:
        """The tasks as training takes them. For a frozen backbone, this is the long part."""
        if not self.needs_embedding:
            return self.tasks
        domains = _embedded(self.domains, self.settings_list[0].model)
        return [split_task(domains, settings) for settings in self.settings_list]


def check_data(settings_list: Sequence[Settings]) -> CheckedData:
    """One task for each of several settings that differ only in their seeds.

    The data is read and checked once, and the first task is described in the log.
    """
    first = settings_list[0]
    domains = read_domains(first.data)
    if domains.source.features is None:
        from cpjdot.models.backbones import check_backbone

        check_backbone(first.model)
    domains = verify_domains(domains, skip_unreadable=first.data.skip_unreadable)
    tasks = [split_task(domains, settings) for settings in settings_list]
    logger.info("%s\n", describe(tasks[0], first.eval, first.method.name))
    return CheckedData(domains, settings_list, tasks)


def _embedded(domains: Domains, model: ModelSettings) -> Domains:
    from cpjdot.models.embedding import embed_samples

    source, target = domains.source, domains.target
    features = embed_samples(np.concatenate([source.paths, target.paths]), model)
    return replace(
        domains,
        source=replace(source, features=features[: len(source)]),
        target=replace(target, features=features[len(source) :]),
    )
