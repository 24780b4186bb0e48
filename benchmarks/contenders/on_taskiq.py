"""taskiq on Redis streams, run as one child of `taskiq worker` runs it."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator
from typing import Any

from taskiq.receiver import Receiver
from taskiq.serializers import ORJSONSerializer
from taskiq_redis import RedisAsyncResultBackend, RedisStreamBroker

from .roles import KEEP_SECONDS, REDIS_URL, SLOTS, Enqueue, Result, main

PREFETCH = 1000  # each read is followed by a search for unacknowledged messages

# With no socket timeout, redis-py wraps no read or write in a timer.
backend = RedisAsyncResultBackend(REDIS_URL, result_ex_time=KEEP_SECONDS, socket_timeout=None)
broker = (
    RedisStreamBroker(REDIS_URL, consumer_id="0", xread_count=PREFETCH, socket_timeout=None)
    .with_result_backend(backend)
    .with_serializer(ORJSONSerializer())
)


@broker.task("empty")
async def empty() -> int:
    return 1


@broker.task("pickup")
async def pickup(sent: float) -> float:
    return time.monotonic() - sent


@contextlib.asynccontextmanager
async def client() -> AsyncIterator[tuple[Enqueue, Result]]:
    async def result(task: Any) -> Any:
        return (await task.get_result()).return_value

    await broker.startup()
    yield lambda job, *arguments: broker.find_task(job).kiq(*arguments), result


async def work() -> None:
    broker.is_worker_process = True
    receiver = Receiver(broker, validate_params=False, max_async_tasks=SLOTS, max_prefetch=PREFETCH)
    await receiver.listen(asyncio.Event())


if __name__ == "__main__":
    main(client, work)
