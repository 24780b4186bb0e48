"""Stock arq, tuned."""

import contextlib
import time
from collections.abc import AsyncIterator
from typing import Any

from arq import ArqRedis, Worker, func

from .roles import KEEP_SECONDS, REDIS_URL, SLOTS, Enqueue, Result, main


async def empty(ctx: object) -> int:
    return 1


async def pickup(ctx: object, sent: float) -> float:
    return time.monotonic() - sent


@contextlib.asynccontextmanager
async def client() -> AsyncIterator[tuple[Enqueue, Result]]:
    async def result(job: Any) -> Any:
        return (await job.result_info()).result

    async with ArqRedis.from_url(REDIS_URL) as redis:
        await redis.ping()
        yield redis.enqueue_job, result


async def work(*more: Any) -> None:
    await Worker(
        [func(job, name=job.__name__) for job in (empty, pickup, *more)],
        redis_pool=ArqRedis.from_url(REDIS_URL),
        max_jobs=SLOTS,
        poll_delay=0.001,
        queue_read_limit=5000,  # each new read tries the running jobs again first
        keep_result=KEEP_SECONDS,
        log_results=False,
    ).async_run()


if __name__ == "__main__":
    main(client, work)
