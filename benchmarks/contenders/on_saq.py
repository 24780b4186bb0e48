"""saq on Redis."""

import contextlib
import time
from collections.abc import AsyncIterator
from typing import Any

import orjson
from saq import Queue, Worker

from .roles import KEEP_SECONDS, REDIS_URL, SLOTS, Enqueue, Result, main

queue = Queue.from_url(REDIS_URL, dump=orjson.dumps, load=orjson.loads, max_concurrent_ops=SLOTS)


async def empty(ctx: object) -> int:
    return 1


async def pickup(ctx: object, sent: float) -> float:
    return time.monotonic() - sent


@contextlib.asynccontextmanager
async def client() -> AsyncIterator[tuple[Enqueue, Result]]:
    async def enqueue(job: str, sent: float | None = None) -> Any:
        arguments = {} if sent is None else {"sent": sent}
        return await queue.enqueue(job, ttl=KEEP_SECONDS, timeout=0, **arguments)

    async def result(job: Any) -> Any:
        return (await queue.job(job.key)).result

    await queue.connect()
    yield enqueue, result


async def work() -> None:
    # Or the worker's first sweep would abort the jobs that it is just then taking from the queue.
    await queue.sweep(lock=KEEP_SECONDS)
    await Worker(queue, [empty, pickup], concurrency=SLOTS).start()


if __name__ == "__main__":
    main(client, work)
