"""The App: its jobs, its settings and its connections."""

import asyncio
import contextlib
import inspect
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from typing import Any, Concatenate, ParamSpec, Protocol, Self, TypeVar, overload

from arq import ArqRedis
from arq.cron import CronJob
from arq.typing import WorkerCoroutine
from arq.worker import Function

from walkaway._base.errors import InvalidInput
from walkaway._base.log import log
from walkaway._base.sealing import CannotOpen, Damaged
from walkaway._store.records import JobState
from walkaway._store.sealed import StoredJob

from . import inputs
from .context import Context
from .definition import Definition, JobFunction
from .enqueue import repeated
from .errors import JobNotFound
from .info import JobInfo
from .job import Job
from .services import Services
from .settings import Settings
from .worker import Worker

P = ParamSpec("P")
R = TypeVar("R")
Hook = TypeVar("Hook", bound=Callable[[JobInfo], Awaitable[object]])

_PAGE = 100


class _Decorator(Protocol):
    def __call__(
        self, function: Callable[Concatenate[Context, P], Awaitable[R]], /
    ) -> JobFunction[P, R]: ...


class App:
    """A set of jobs. Without `settings`, it reads WALKAWAY_* when it is first used.

    `functions` and `cron_jobs` are plain arq ones, which run in the same worker.
    """

    def __init__(
        self,
        settings: Settings | None = None,
        *,
        functions: Sequence[Function | WorkerCoroutine] = (),
        cron_jobs: Sequence[CronJob] = (),
    ) -> None:
        self._settings = settings
        self._functions = tuple(functions)
        self._cron_jobs = tuple(cron_jobs)
        self._definitions: dict[str, Definition] = {}
        self._stop_hooks: list[Callable[[JobInfo], Awaitable[object]]] = []
        self._open: dict[asyncio.AbstractEventLoop, Services] = {}

    @overload
    def job(
        self, function: Callable[Concatenate[Context, P], Awaitable[R]], /
    ) -> JobFunction[P, R]: ...

    @overload
    def job(
        self,
        /,
        *,
        scopes: Mapping[str, str] | None = None,
        name: str | None = None,
        per_user: int | None = None,
    ) -> _Decorator: ...

    def job(
        self,
        function: Callable[..., Awaitable[Any]] | None = None,
        /,
        *,
        scopes: Mapping[str, str] | None = None,
        name: str | None = None,
        per_user: int | None = None,
    ) -> Any:
        """Register `async def job(ctx: Context, ...)`.

        `scopes` maps each resource to the most that the job may ever use there. `name` is what
        stored jobs know the function by. `per_user` caps one user's running jobs of this kind.
        """

        def register(function: Callable[..., Awaitable[Any]]) -> JobFunction[Any, Any]:
            definition = Definition.of(function, name, scopes, per_user)
            if self._definitions.setdefault(definition.name, definition) is not definition:
                raise InvalidInput(f"There are two jobs {definition.name!r}. Give one a `name`.")
            return JobFunction(self, definition)

        return register if function is None else register(function)

    def on_stop(self, hook: Hook) -> Hook:
        """Register `async def hook(info)`. A worker runs it at least once for each stop."""
        is_async: bool = inspect.iscoroutinefunction(hook)
        if not is_async:
            raise InvalidInput("Write an on_stop hook as `async def hook(info: JobInfo)`.")
        self._stop_hooks.append(hook)
        return hook

    async def __aenter__(self) -> Self:
        """Check the settings, keys and Redis. Blocks may nest; the last to end disconnects."""
        services = self._services()
        services.users += 1
        try:
            await services.redis.command("PING")
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *exception: object) -> None:
        services = self._services()
        services.users -= 1
        if services.users == 0:
            del self._open[asyncio.get_running_loop()]
            await services.close()

    async def get(self, job_id: str, *, subject: str | None = None) -> Job[Any]:
        """Find a job. With `subject`, another user's job is JobNotFound too."""
        jobs = self._services().jobs
        job = await repeated(lambda: jobs.read(job_id)) if inputs.is_name(job_id) else None
        if job is None or subject not in (None, job.spec.subject):
            raise JobNotFound(job_id)
        return Job(self, job.id, job.box.nonce)

    async def jobs(
        self, *, subject: str | None = None, state: JobState | str | None = None
    ) -> AsyncIterator[Job[Any]]:
        """Every job that matches, newest first."""
        if state is not None and state not in tuple(JobState):
            raise InvalidInput(f"{state!r} is no state. Use one of: {', '.join(JobState)}.")
        jobs, wanted, before = self._services().jobs, JobState(state) if state else None, None
        while True:
            page, before = await jobs.page(subject, wanted, before, _PAGE)
            for job in page:
                if subject is None or _belongs(job, subject):
                    yield Job(self, job.id, job.box.nonce)
            if before is None:
                return

    @contextlib.asynccontextmanager
    async def worker(self, *, concurrency: int = 100) -> AsyncIterator[None]:
        """Run a worker in this process for the length of the block, as `walkaway worker` does.

        On leaving, it finishes any refresh and hands its jobs back, at no cost in attempts.
        """
        inputs.count(concurrency, "concurrency")
        async with self, Worker(self, self._services(), concurrency).running():
            yield

    @property
    def arq(self) -> ArqRedis:
        """arq's own client, set up for JSON and this app's queue, to enqueue plain arq jobs."""
        return self._services().arq

    def _services(self) -> Services:
        loop = asyncio.get_running_loop()
        if loop not in self._open:
            self._open = {key: old for key, old in self._open.items() if not key.is_closed()}
            resources = {name for job in self._definitions.values() for name in job.scopes}
            self._open[loop] = Services(self._settings or Settings(), sorted(resources))
        return self._open[loop]


def _belongs(job: StoredJob, subject: str) -> bool:
    """By the sealed record: whoever can write to Redis can change an index."""
    try:
        return job.spec.subject == subject
    except (CannotOpen, Damaged) as error:
        log.warning("job.unreadable", job_id=job.id, reason=str(error))
        return False
