"""A caller's handle on one job."""

import asyncio
import contextlib
import secrets
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from functools import partial
from typing import TYPE_CHECKING, Generic, TypeVar

from pydantic_core import to_jsonable_python

from walkaway._base.errors import InvalidInput, Unavailable
from walkaway._base.log import log
from walkaway._store.jobs import Ending
from walkaway._store.records import JobState, Signal
from walkaway._store.sealed import JobBox, StoredJob

from . import inputs
from .enqueue import repeated, resume
from .errors import JobCancelled, JobFailed, JobNotFound, JobStopped
from .info import Event, JobInfo, event, job_info
from .values import ANY, codec_for

if TYPE_CHECKING:
    from .app import App

R = TypeVar("R", covariant=True)
T = TypeVar("T")

_POLL = 2.0
_LONGEST_OUTAGE = 60.0


class Job(Generic[R]):
    """Comes from `enqueue`, `app.get` or `app.jobs`. Methods raise JobNotFound and Unavailable."""

    def __init__(self, app: "App", job_id: str, nonce: str) -> None:
        self.id = job_id
        self._app = app
        self._nonce = nonce  # so that this never steers a later job with the same id

    def __repr__(self) -> str:
        return f"<Job {self.id!r}>"

    async def info(self) -> JobInfo:
        return job_info(await self._read())

    async def result(self, timeout: inputs.Duration | None = None) -> R:
        """Wait for the job's end. Raises JobStopped, JobFailed, JobCancelled or TimeoutError."""
        limit = None if timeout is None else inputs.seconds(timeout, "timeout")
        job = await self._read("result")
        if not job.state.ended:
            try:
                async with asyncio.timeout(limit):
                    job = await self._ended()
            except TimeoutError:
                raise TimeoutError(f"Job {self.id!r} has not ended after {limit:g} s.") from None
        if job.state is JobState.SUCCEEDED:
            definition = self._app._definitions.get(job.spec.function)
            codec = definition.signature.result if definition else ANY
            result: R = codec.decode(job.result, f"The result of job {self.id!r}")
            return result
        if job.state is JobState.CANCELLED:
            raise JobCancelled(self.id)
        status = job.status
        if status.stop is not None:
            raise JobStopped(self.id, status.stop)
        raise JobFailed(self.id, status.error or "")

    async def events(self, *, after: int = 0, follow: bool = True) -> AsyncIterator[Event]:
        """The job's events after the one with that id, and then new ones until the job ends.

        The newest 10,000 are kept. With `follow=False`, only those that exist are given.
        """
        if isinstance(after, bool) or not isinstance(after, int) or not 0 <= after < 2**53:
            raise InvalidInput("`after` must be the id of an event, or 0.")
        services, news = self._app._services(), asyncio.Event()
        box = JobBox(services.vault, self.id, self._nonce)
        with contextlib.ExitStack() as stack:
            if follow:
                stack.enter_context(services.listener.changed(self.id, lambda _: news.set()))
            while True:
                news.clear()
                page = await _patiently(partial(services.jobs.events, box, after))
                if page is None:
                    raise JobNotFound(self.id)
                for after, stored in page.events:
                    yield event(after, stored)
                if not page.more:
                    if page.state.ended or not follow:
                        return
                    await _until(news)

    async def cancel(self) -> bool:
        """End the job now, and have its handles revoked. False if it had already ended."""
        job, call, jobs = await self._read(), secrets.token_hex(8), self._app._services().jobs
        ending = Ending(JobState.CANCELLED)
        done = await repeated(lambda: jobs.finish(job, call, ending, time.time(), force=True))
        if done.applied and done.before is not JobState.RUNNING:  # or its worker says so
            log.info(
                "job.finished", job_id=self.id, state="cancelled", refreshes_used=done.refreshes
            )
        return done.applied

    async def delete(self) -> None:
        """Remove the job and all that is stored about it, cancelling it first if need be."""
        services = self._app._services()
        box = JobBox(services.vault, self.id, self._nonce)
        while not await repeated(lambda: services.jobs.delete(box)):
            with contextlib.suppress(JobNotFound):
                await self.cancel()

    async def signal(self, name: str, value: object = None) -> None:
        """Send a value to the job's `ctx.wait_for(name)`. One that is sent early is kept."""
        what = f"The signal {inputs.name(name, 'The name of a signal')!r}"
        signal = Signal(name=name, value=_signal_text(value, what), sent_at=time.time())
        services = self._app._services()
        box = JobBox(services.vault, self.id, self._nonce)
        outcome = await repeated(lambda: services.jobs.signal(box, signal))
        if outcome == "missing":
            raise JobNotFound(self.id)
        if outcome == "full":
            raise InvalidInput(f"Job {self.id!r} is at its limit of 256 MiB or 100,000 signals.")
        if outcome != "ok":
            raise InvalidInput(f"Job {self.id!r} has ended ({outcome}), so it takes no signal.")

    async def resume(self, user_token: str | None) -> None:
        """Go on from the checkpoints of a stopped or failed job, with the same user's new token."""
        await resume(self._app._services(), await self._read(), user_token)

    async def _read(self, *also: str) -> StoredJob:
        jobs = self._app._services().jobs
        job = await repeated(lambda: jobs.read(self.id, *also))
        if job is None or job.box.nonce != self._nonce:
            raise JobNotFound(self.id)
        return job

    async def _ended(self) -> StoredJob:
        news = asyncio.Event()
        with self._app._services().listener.ended(self.id, lambda _: news.set()):
            while True:
                news.clear()
                job = await _patiently(lambda: self._read("result"))
                if job.state.ended:
                    return job
                await _until(news)


def _signal_text(value: object, what: str) -> str:
    """The receiver's `type` is unknown here, so a value that is not plain JSON goes by its own."""
    if not isinstance(value, dict | list | tuple):
        return codec_for(type(value), what).encode(value, what)[0]
    with contextlib.suppress(ValueError):  # `encode` names what is wrong
        value = to_jsonable_python(value, bytes_mode="base64")
    return ANY.encode(value, what)[0]


async def _until(news: asyncio.Event) -> None:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(_POLL):
            await news.wait()


async def _patiently(call: Callable[[], Awaitable[T]]) -> T:
    """Someone who follows a job for hours should outlast a restart of Redis."""
    give_up = time.monotonic() + _LONGEST_OUTAGE
    while True:
        try:
            return await call()
        except Unavailable:
            if time.monotonic() > give_up:
                raise
        await asyncio.sleep(0.5)
