"""Former names of what is now in `cpjdot.compat.settings` and `cpjdot.settings.identity`."""

from cpjdot.compat.settings import RELEASED_KEYS
from cpjdot.settings.identity import settings_for_resume as adopt

__all__ = ["RELEASED_KEYS", "adopt"]
