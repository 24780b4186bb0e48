"""An API whose replies a test writes, and an export of it on a real worker."""

import contextlib
import csv
import gzip
import inspect
import json
import time
from pathlib import Path

from aiohttp import web

from tests.support.harness import PATIENCE
from walkaway_jobs import Cursor, Destination, Source, export

ROWS = [{"id": number, "name": f"row {number}"} for number in range(25)]
BY_CURSOR = Source("/rows", paging=Cursor("next"), items="rows")


def cursor_page(request, rows=ROWS, size=10):
    start = int(request.query.get("cursor", 0))
    end = start + size
    return {"rows": rows[start:end], "next": str(end) if end < len(rows) else None}


class PagedApi:
    """`answer(request)` returns a Response, or anything to send as JSON."""

    def __init__(self):
        self.answer = cursor_page
        self.requests = []
        self.times = []
        self.url = None

    @property
    def cursors(self):
        return [request.query.get("cursor") for request in self.requests]

    async def handle(self, request):
        self.requests.append(request)
        self.times.append(time.time())
        reply = self.answer(request)
        reply = await reply if inspect.isawaitable(reply) else reply
        return reply if isinstance(reply, web.StreamResponse) else web.json_response(reply)


@contextlib.asynccontextmanager
async def paged_api():
    api = PagedApi()
    runner = web.ServerRunner(web.Server(api.handle), shutdown_timeout=0.01)
    await runner.setup()
    try:
        await web.TCPSite(runner, "127.0.0.1", 0).start()
        api.url = f"http://127.0.0.1:{runner.addresses[0][1]}"
        yield api
    finally:
        await runner.cleanup()


class Exporter:
    """Its `source`, `destination` and `filename` can be changed under a job, as a deploy would."""

    def __init__(self, app, root):
        self.root = root
        self.destination = Destination(root)
        self.source = BY_CURSOR
        self.filename = None

        @app.job
        async def run(ctx, attempts: int):
            how = {"scope": None, "resource": "api", "attempts": attempts}
            exported = await export(ctx, self.source, self.destination, self.filename, **how)
            return exported.model_dump()

        self._job = run

    async def start(self, source=BY_CURSOR, filename="out.jsonl", attempts=10):
        self.source, self.filename = source, filename
        return await self._job.enqueue(None, attempts)

    async def file(self, *arguments, **options):
        return await file_of(await self.start(*arguments, **options))

    async def rows(self, *arguments, **options):
        return rows_in(await self.file(*arguments, **options))

    @property
    def published(self):
        return [p for p in self.root.glob("*/*/*") if ".parts" not in p.parts]

    @property
    def parts(self):
        return sorted(self.root.glob(".parts/*/*"))


async def file_of(job):
    return Path((await job.result(PATIENCE))["location"])


def rows_in(path):
    opener = gzip.open if path.suffix.lower() == ".gz" else open
    with opener(path, "rt", encoding="utf-8-sig", newline="") as file:
        is_csv = ".csv" in path.name.lower()
        return list(csv.DictReader(file)) if is_csv else [json.loads(line) for line in file]
