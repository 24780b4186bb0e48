"""A one-line message in place of an ImportError for an optional dependency."""

from importlib.util import find_spec

from .errors import ConfigError


class MissingExtra(ConfigError, ImportError):
    """A feature's optional dependencies are not installed."""


def require_extra(extra: str, *modules: str) -> None:
    """Call before importing `modules`, which come with `extra`."""
    for module in modules:
        if find_spec(module) is None:
            raise MissingExtra(
                f"This needs the package {module}: install Walkaway with its [{extra}] extra."
            )
