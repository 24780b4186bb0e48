"""What a step's function gets."""

import math
import time
from typing import Any

import httpx

from walkaway._base.errors import InvalidInput
from walkaway._delegation.signing import Authority, StepTransport
from walkaway._oauth.urls import parse_url
from walkaway._store.records import Progress, StepRecord, StoredEvent

from .run import Run
from .values import ANY

_TIMEOUT = httpx.Timeout(60.0, connect=10.0)


class Step:
    """One attempt at a step. It stops working when that attempt ends."""

    def __init__(
        self, run: Run, record: StepRecord, base_url: str, authority: Authority | None
    ) -> None:
        self._run = run
        self._record = record
        self._base_url = base_url
        self._authority = authority
        self._http: httpx.AsyncClient | None = None
        self._over = False

    def __repr__(self) -> str:
        return f"<Step {self._record.name!r}>"

    @property
    def http(self) -> httpx.AsyncClient:
        """A client based at the step's resource. Requests to its origin go as the user."""
        if self._http is None:
            services = self._run.services
            self._http = httpx.AsyncClient(
                transport=StepTransport(
                    services.pool, services.peers, self._check, self._authority
                ),
                base_url=parse_url(self._base_url and f"{self._base_url.removesuffix('/')}/"),
                timeout=_TIMEOUT,
                follow_redirects=True,
                trust_env=False,  # the pool reads the proxy variables; .netrc must not be read
            )
        return self._http

    @property
    def idempotency_key(self) -> str:
        """The same for this step in every retry, crash and resume, and for no other step."""
        return self._run.job.box.step_key(self._record.name)

    @property
    def cursor(self) -> Any:
        """What `checkpoint` last saved, in this attempt or an earlier one. None at first."""
        text = self._record.cursor
        return None if text is None else ANY.decode(text, "The cursor")

    async def checkpoint(self, cursor: object) -> None:
        """Save progress inside a long step, as plain JSON."""
        text, _ = ANY.encode(cursor, f"The cursor of step {self._record.name!r}")
        await self._check()
        moved = text != self._record.cursor
        # Set first: if a timeout cancels this, the write may still go through.
        before, self._record = self._record, self._record.model_copy(update={"cursor": text})
        try:
            await self._run.write(self._record, "advanced" if moved else "")
        except InvalidInput:
            self._record = before
            raise

    async def progress(self, done: float, total: float | None = None) -> None:
        """Report how far the step is, to `job.info()` and `job.events()`."""
        numbers = (done, 0 if total is None else total)
        if not all(isinstance(number, int | float) and math.isfinite(number) for number in numbers):
            raise InvalidInput("`progress` takes a number done and, if it is known, a total.")
        progress = Progress(step=self._record.name, done=done, total=total)
        event = self._event("progress", progress.model_dump_json(exclude={"step"}))
        await self._check()
        await self._run.write(progress=progress, event=event)

    async def emit(self, data: object) -> None:
        """Send the job's own output, as plain JSON, to `job.events()`. A retry sends it again."""
        text, _ = ANY.encode(data, f"What step {self._record.name!r} emits")
        await self._check()
        await self._run.write(event=self._event("output", text))

    def _event(self, kind: str, data: str) -> StoredEvent:
        return StoredEvent(kind=kind, at=time.time(), step=self._record.name, data=data)

    async def _check(self) -> None:
        await self._run.check()
        if self._over:
            raise InvalidInput(
                f"Step {self._record.name!r} has ended. Use a Step only inside its own function."
            )
