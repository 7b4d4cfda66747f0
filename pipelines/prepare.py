"""The start of every long job: read the data, check it, and embed it for a frozen backbone."""

from collections.abc import Sequence

from cpjdot.data.load import read_domains, split_task
from cpjdot.data.samples import Task
from cpjdot.settings import Settings


def prepare_task(settings: Settings) -> Task:
    return prepare_tasks([settings])[0]


def prepare_tasks(settings_list: Sequence[Settings]) -> list[Task]:
    """One task for each of several settings that differ only in their seeds."""
    domains = read_domains(settings_list[0].data)
    return [split_task(domains, settings) for settings in settings_list]
