"""The public name of `load_settings`."""

from cpjdot.settings.loading import load_settings

__all__ = ["load_settings"]
