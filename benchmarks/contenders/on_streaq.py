"""streaq."""

import contextlib
import time
from collections.abc import AsyncIterator
from typing import Any

from streaq import Worker

from .roles import KEEP_SECONDS, REDIS_URL, SLOTS, Enqueue, Result, main

worker = Worker(
    REDIS_URL, concurrency=SLOTS, prefetch=SLOTS, redis_kwargs={"max_connections": 4 * SLOTS}
)


@worker.task(name="empty", silent=True, ttl=KEEP_SECONDS)
async def empty() -> int:
    return 1


@worker.task(name="pickup", silent=True, ttl=KEEP_SECONDS)
async def pickup(sent: float) -> float:
    return time.monotonic() - sent


@contextlib.asynccontextmanager
async def client() -> AsyncIterator[tuple[Enqueue, Result]]:
    async def result(task: Any) -> Any:
        return (await task.result()).result

    async with worker:
        yield lambda job, *arguments: worker.registry[job].enqueue(*arguments), result


if __name__ == "__main__":
    main(client, worker.run_async)
