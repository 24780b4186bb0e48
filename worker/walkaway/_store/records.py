"""What is stored about a job, in format 1. These models are a stored format: only add to them."""

from enum import StrEnum

from walkaway._base.secret import Record
from walkaway._delegation.endings import Stop

FORMAT = b"1"


class JobState(StrEnum):
    QUEUED = "queued"
    RUNNING = "running"
    WAITING = "waiting"
    SUCCEEDED = "succeeded"
    FAILED = "failed"
    STOPPED = "stopped"
    CANCELLED = "cancelled"

    @property
    def ended(self) -> bool:
        return self not in (JobState.QUEUED, JobState.RUNNING, JobState.WAITING)


class Spec(Record):
    """What the job is. Work is dispatched from this, never from arq's own entry."""

    function: str
    issuer: str | None
    subject: str | None
    scopes: dict[str, str]  # in the order of the job's delegations
    created_at: float
    run_at: float | None = None
    traceparent: str | None = None


class Wait(Record):
    """What a job waits for: a signal of this name, or else the time `until`."""

    name: str
    signal: bool = False
    until: float | None = None


class Status(Record):
    """The detail of the job's state."""

    waits: tuple[Wait, ...] = ()
    stop: Stop | None = None
    error: str | None = None
    set_aside_at: float | None = None  # since when no worker has been able to run it


class Progress(Record):
    """What a step last reported."""

    step: str
    done: int | float
    total: int | float | None = None


class StepRecord(Record):
    """A step, sleep or wait. `result` and `cursor` are JSON texts."""

    name: str
    result: str | None = None
    cursor: str | None = None
    failures: int = 0
    error: str | None = None  # set once the step has failed for good
    until: float | None = None  # the end of a sleep, a wait or a back-off


class Signal(Record):
    name: str
    value: str
    sent_at: float


class StoredEvent(Record):
    kind: str
    at: float
    step: str | None = None
    data: str = "null"
