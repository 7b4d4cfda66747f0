"""The start of every long job: read the data, check it, and embed it for a frozen backbone."""

import functools
import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from numpy.typing import NDArray

from cpjdot.data.checks.integrity import verify_domains
from cpjdot.data.checks.overview import describe
from cpjdot.data.checks.sampling import sampling_caveats
from cpjdot.data.domain import Domains
from cpjdot.data.load import read_domains, split_task
from cpjdot.data.samples import Samples, Task
from cpjdot.settings import Settings
from cpjdot.settings.model import ModelSettings

if TYPE_CHECKING:
    from cpjdot.models.embedding import Elsewhere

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

    def ready_tasks(
        self, elsewhere: "Elsewhere | None" = None, model: ModelSettings | None = None
    ) -> list[Task]:
        """The tasks as training takes them. For a frozen backbone, this is the long part.

        `elsewhere` computes the features in place of this process. `model` replaces the settings'.
        """
        if self.trains_on_images:
            return _with_sampling_checked(self.tasks, self.settings_list[0].model)
        if not self.needs_embedding:
            return self.tasks
        from cpjdot.models.embedding import embedded

        domains = embedded(self.domains, model or self.settings_list[0].model, elsewhere)
        return [split_task(domains, settings) for settings in self.settings_list]


def _with_sampling_checked(tasks: list[Task], model: ModelSettings) -> list[Task]:
    """Compare labelled and unlabelled images in the features of the backbone before it is tuned.

    Afterwards it has trained on some of them, and would tell them apart for that reason.
    """
    from cpjdot.models.embedding import Embedder

    embedder = functools.cache(lambda: Embedder(model, levels=tasks[0].levels))

    def embed(samples: Samples) -> NDArray:
        assert samples.paths is not None
        return embedder().features(samples.paths)

    def checked(task: Task) -> Task:
        outdated = sampling_caveats(task)
        kept = [notice for notice in task.notices if notice not in outdated]
        return replace(task, notices=(*kept, *sampling_caveats(task, embed)))

    return [checked(task) for task in tasks]


def check_data(settings_list: Sequence[Settings]) -> CheckedData:
    """One task for each of several settings that differ only in their seeds.

    The data is read and checked once, and the first task is described in the log.
    """
    first = settings_list[0]
    domains = read_domains(first.data)
    if domains.source.features is None:
        from cpjdot.models.backbones import check_backbone

        check_backbone(first.model)
    domains = verify_domains(
        domains, skip_unreadable=first.data.skip_unreadable, dicom_headers=first.model.dicom_headers
    )
    tasks = [split_task(domains, settings) for settings in settings_list]
    logger.info("%s\n", describe(tasks[0], first.eval, first.method.name))
    return CheckedData(domains, settings_list, tasks)
