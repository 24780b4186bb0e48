"""Background jobs that keep acting as the user who started them."""

import importlib
from typing import TYPE_CHECKING

from ._base.errors import ConfigError, DelegationRefused, InvalidInput, Unavailable, WalkawayError

if TYPE_CHECKING:
    from ._delegation.endings import Stop, StopCause
    from ._runtime.app import App
    from ._runtime.context import Context
    from ._runtime.definition import JobFunction
    from ._runtime.errors import (
        JobCancelled,
        JobFailed,
        JobNotFound,
        JobStopped,
        Permanent,
        StepFailed,
    )
    from ._runtime.info import Event, JobInfo
    from ._runtime.job import Job
    from ._runtime.settings import Settings
    from ._runtime.step import Step
    from ._store.records import JobState

__all__ = [
    "App",
    "ConfigError",
    "Context",
    "DelegationRefused",
    "Event",
    "InvalidInput",
    "Job",
    "JobCancelled",
    "JobFailed",
    "JobFunction",
    "JobInfo",
    "JobNotFound",
    "JobState",
    "JobStopped",
    "Permanent",
    "Settings",
    "Step",
    "StepFailed",
    "Stop",
    "StopCause",
    "Unavailable",
    "WalkawayError",
]

# Imported on first use, so that `walkaway --help` and `walkaway.verify` do not load the worker.
_HOMES = {
    "_delegation.endings": ("Stop", "StopCause"),
    "_runtime.app": ("App",),
    "_runtime.context": ("Context",),
    "_runtime.definition": ("JobFunction",),
    "_runtime.errors": (
        *("JobCancelled", "JobFailed", "JobNotFound", "JobStopped"),
        *("Permanent", "StepFailed"),
    ),
    "_runtime.info": ("Event", "JobInfo"),
    "_runtime.job": ("Job",),
    "_runtime.settings": ("Settings",),
    "_runtime.step": ("Step",),
    "_store.records": ("JobState",),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names:
                globals()[name] = getattr(importlib.import_module(f"walkaway.{home}"), name)
                return globals()[name]
        raise AttributeError(f"module 'walkaway' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
