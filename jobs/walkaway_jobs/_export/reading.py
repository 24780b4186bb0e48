"""The first step: each page becomes a part and a checkpoint."""

import asyncio
import logging
import random
import re
import secrets
from dataclasses import dataclass
from typing import Any

import httpx
from pydantic import ValidationError

from walkaway import Permanent, Step, WalkawayError

from . import spreadsheet
from .destination import Files
from .fetching import fetch
from .names import digest
from .paging import Page, Reply, first_url, is_counted, read_page
from .parts import Checkpoint, Part, PartLost, json_lines, read_columns, write_part
from .source import Source
from .thread import OwnThread

MOST_RESTARTS = 2
PARTS_LOST = "its saved pages are not at the destination, which all workers should share"

_EXPIRED = frozenset({400, 404, 410, 422})  # how APIs answer a cursor that they no longer know
_SHORT_WAIT = re.compile(r"[0-9](\.[0-9]+)?")
_LONGEST_PAUSE = 30.0

log = logging.getLogger("walkaway_jobs.export")


@dataclass(frozen=True, slots=True)
class Order:
    job_id: str
    source: Source
    files: Files
    as_csv: bool
    attempts: int


class _StartOver(Exception):
    """The pages so far cannot be continued, for the reason given."""


async def read(step: Step, order: Order) -> Checkpoint:
    with OwnThread() as thread:
        return await _Reader(step, order, thread).run()


def advance(before: Checkpoint, page: Page, content: str | None) -> Checkpoint:
    """The checkpoint after `page`. Raises Permanent if the pages would never end."""
    if content is not None and content == before.last_page:
        raise Permanent(
            f"Page {before.pages + 1} has the same rows as the page before it. Check the paging's "
            "`param`, or set the source's `total` or `has_more`."
        )
    if page.following is not None and page.following in (before.position, before.landmark):
        raise Permanent(
            f"Page {before.pages + 1} leads to a page that was already read, so the export would "
            "never end. Check the source's `paging`, or set its `has_more`."
        )
    pages = before.pages + 1
    changes = {
        "pages": pages,
        "rows": before.rows + len(page.items),
        "position": page.following,
        "finished": page.following is None,
        # Brent's method: moved at each power of two, one landmark finds a circle of any length.
        "landmark": page.following if pages.bit_count() == 1 else before.landmark,
        "last_page": content,
        "failures": 0,
    }
    return before.model_copy(update=changes)


class _Reader:
    """The step has attempts without end, because this counts failures itself, page by page."""

    def __init__(self, step: Step, order: Order, thread: OwnThread) -> None:
        self._step = step
        self._order = order
        self._thread = thread
        self._start = Checkpoint(export=digest(step.idempotency_key), source=_identity(order))
        self._writer: str | None = None
        self._columns: list[str] = []
        try:
            self._saved = Checkpoint.model_validate(step.cursor or self._start)
        except ValidationError:
            raise Permanent(
                "A later release began this export. Upgrade the workers, then resume the job."
            ) from None

    async def run(self) -> Checkpoint:
        while not self._saved.finished:
            try:
                await self._read_one_page()
            except WalkawayError:
                raise
            except _StartOver as reason:
                await self._start_over(str(reason))
            except Exception as error:
                await self._recover(error)
        return self._saved

    async def _read_one_page(self) -> None:
        source = self._order.source
        if self._saved.source != self._start.source:
            raise _StartOver("its source has changed")
        if self._writer is None:
            await self._thread.run(self._take_over)
        try:
            reply = await fetch(self._step.http, source, self._saved.position)
        except httpx.HTTPStatusError as error:
            has_cursor = self._saved.pages and not is_counted(source)
            if has_cursor and error.response.status_code in _EXPIRED:
                raise _StartOver(f"the API refuses its own cursor ({error})") from None
            raise
        checkpoint, total = await self._thread.run(self._keep, reply)
        await self._save(checkpoint)
        await self._step.progress(checkpoint.rows, total)

    def _take_over(self) -> None:
        try:
            self._columns = read_columns(self._order.files, self._saved) or []
        except PartLost:
            raise _StartOver(PARTS_LOST) from None
        self._order.files.make_folder(self._saved.folder)
        self._writer = secrets.token_hex(6)

    def _keep(self, reply: Reply) -> tuple[Checkpoint, int | None]:
        order, saved = self._order, self._saved
        page = read_page(order.source, reply, saved.position, saved.rows)
        lines = json_lines(page.items)
        content = digest(lines) if lines and is_counted(order.source) else None
        checkpoint = advance(saved, page, content)
        if lines:
            columns = spreadsheet.widen(self._columns, page.items) if order.as_csv else None
            # A write that fails may yet arrive, so its name is never used again.
            writer, self._writer = self._writer, None
            checkpoint, path = checkpoint.with_part(str(writer))
            write_part(order.files, path, Part(columns, lines))
            self._writer, self._columns = writer, columns or []
        return checkpoint, checkpoint.rows if checkpoint.finished else page.total

    async def _start_over(self, reason: str) -> None:
        self._writer, restarts = None, self._saved.restarts + 1
        if restarts > MOST_RESTARTS:
            await self._save(self._start)
            raise Permanent(
                f"The export has started over {MOST_RESTARTS} times, and again {reason}. "
                "Resume the job to try from the first page."
            )
        log.warning("The export of job %s starts over: %s.", self._order.job_id, reason)
        await self._save(self._start, restarts=restarts)

    async def _recover(self, error: Exception) -> None:
        page, failures = self._saved.pages + 1, self._saved.failures + 1
        problem, retry_after, passing = f"{type(error).__name__}: {error}", "0", True
        if isinstance(error, httpx.HTTPStatusError):
            status = error.response.status_code
            problem, passing = str(error), status >= 500 or status in (408, 429)
            retry_after = error.response.headers.get("retry-after", "0").strip()
        if not passing or failures >= self._order.attempts:
            await self._save(self._saved, failures=0)  # for a resume
            raise Permanent(
                f"The export gave up at page {page}, on try {failures}: {problem.rstrip('.')}. "
                "Once that is mended, resume the job."
            ) from error
        await self._save(self._saved, failures=failures)
        if not _SHORT_WAIT.fullmatch(retry_after):
            raise error  # the worker honours it, and meanwhile spends no slot and no refresh
        back_off = min(2.0 ** min(failures - 2, 10), _LONGEST_PAUSE)
        pause = max(float(retry_after), back_off * random.uniform(0.5, 1))  # noqa: S311
        message = "The export of job %s tries page %d again in %.1f s: %s"
        log.warning(message, self._order.job_id, page, pause, problem)
        await asyncio.sleep(pause)

    async def _save(self, checkpoint: Checkpoint, **changes: Any) -> None:
        self._saved = checkpoint.model_copy(update=changes)
        await self._step.checkpoint(self._saved.model_dump(mode="json"))


def _identity(order: Order) -> str:
    """A checkpoint means nothing to another query. This is stored, so its recipe must stay."""
    source = order.source
    try:
        url = first_url(source)
    except (httpx.InvalidURL, ValueError, TypeError) as error:
        raise Permanent(f"The source's `path` and `params` do not make a URL: {error}") from None
    query = sorted(url.params.multi_items())
    kind = type(source.paging).__name__
    return digest(ascii([url.path, query, kind, source.items, order.as_csv]))
