"""Input past each limit is refused at once, and what was stored stays."""

import pytest

from tests.support.harness import failure_of, raw_redis, reaches
from walkaway import InvalidInput


async def small(step) -> str:
    return "x" * 1000


@pytest.fixture
async def paused(app, shared_sandbox):
    @app.job
    async def body(ctx, *parts: str):
        await ctx.step("before", small)
        await ctx.sleep("pause", 0)
        await ctx.wait_for("go", timeout=600)
        await ctx.step("after", small)

    async with app.worker(), raw_redis(shared_sandbox.redis_url) as redis:
        job = await body.enqueue(None)
        await reaches(job, "waiting")
        yield body, job, redis


async def test_a_job_has_at_most_256_mib(paused):
    _, job, redis = paused
    await redis.hset(f"walkaway:job:{job.id}", "bytes", 256 * 2**20 - 500)
    with pytest.raises(InvalidInput, match="256 MiB"):
        await job.signal("other", "x" * 1000)
    await job.signal("go")
    assert "limit of 256 MiB" in await failure_of(job)
    assert (await job.info()).steps == 1


async def test_a_job_has_at_most_100_000_steps(app, shared_sandbox):
    @app.job
    async def body(ctx):
        async with raw_redis(shared_sandbox.redis_url) as redis:
            await redis.hset(
                f"walkaway:steps:{ctx.job_id}", mapping=dict.fromkeys(range(99_999), "")
            )
        await ctx.step("the last", small)
        await ctx.step("one too many", small)

    async with app.worker():
        job = await body.enqueue(None)
        assert "limit of 100,000 steps" in await failure_of(job)
    assert (await job.info()).steps == 1
    await job.delete()


async def test_arguments_and_signals_are_at_most_1_mib(paused):
    body, job, _ = paused
    await job.signal("other", "x" * (2**20 - 2))
    with pytest.raises(InvalidInput, match="limit is 1 MiB"):
        await job.signal("other", "x" * (2**20 - 1))
    with pytest.raises(InvalidInput, match="1 MiB"):
        await body.enqueue(None, *["x" * 2**19] * 2)


@pytest.mark.parametrize("depth", [64, 65, 5000])
async def test_json_is_nested_at_most_64_deep(paused, depth):
    value = []
    for _ in range(depth - 1):
        value = [value]
    if depth == 64:
        assert await paused[1].signal("other", value) is None
    else:
        with pytest.raises(InvalidInput, match="nested more than 64"):
            await paused[1].signal("other", value)


async def test_large_events_share_the_256_mib_and_the_oldest_go_first(app, shared_sandbox):
    async def chatter(step):
        for letter in "abcde":
            await step.emit(letter * 10_000)

    @app.job
    async def body(ctx):
        async with raw_redis(shared_sandbox.redis_url) as redis:
            await redis.hset(f"walkaway:job:{ctx.job_id}", "bytes", 256 * 2**20 - 25_000)
        await ctx.step("chatter", chatter)

    async with app.worker():
        job = await body.enqueue(None)
        await reaches(job, "succeeded")
    assert [event.data[0] async for event in job.events() if event.kind == "output"] == ["d", "e"]
