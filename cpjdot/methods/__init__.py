"""The training methods, by `method.name`."""

from cpjdot.methods.base import Method
from cpjdot.methods.source import SourceOnly
from cpjdot.methods.st import SourceAndTarget

METHODS: dict[str, type[Method]] = {
    "source": SourceOnly,
    "st": SourceAndTarget,
}
