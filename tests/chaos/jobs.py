"""The job that the chaos run drives. Every request tells the API who sent it, and for what."""

import asyncio
import os
import uuid

from tests.chaos import sabotage
from walkaway import App

READ, WRITE = "documents:read", "comments:write"
SCOPE_OF_STEP = {"pages": READ, "check": READ, "draft": WRITE, "publish": WRITE}
STAGE_OF_STEP = {"pages": 0, "check": 1, "draft": 1, "publish": 2}


async def work(step, name, run, before, requests) -> str:
    """Returns a name for this attempt, which later steps show as `before`."""
    query = {"step": name, "run": run, "pid": os.getpid(), "before": before, "limit": 1}
    for number in range(step.cursor or 0, requests):
        if SCOPE_OF_STEP[name] == READ:
            reply = await step.http.get("/documents", params=query)
        else:
            headers = {"Idempotency-Key": f"{step.idempotency_key}-{number}"}
            reply = await step.http.post("/comments", params=query, json=name, headers=headers)
        reply.raise_for_status()
        if name == "pages":
            await step.checkpoint(number + 1)
        await asyncio.sleep(0.3)
    return uuid.uuid4().hex[:8]


def register(app):
    @app.job(scopes={"docs": f"{READ} {WRITE}"}, per_user=1)
    async def report(ctx, pages: int, pause: float):
        run = uuid.uuid4().hex[:8]

        def step(name, before, requests):
            return ctx.step(name, work, name, run, before, requests, scope=SCOPE_OF_STEP[name])

        first = await step("pages", "", pages)
        await ctx.sleep("pause", pause)
        both = await asyncio.gather(step("check", first, 3), step("draft", first, 2))
        await step("publish", "+".join([first, *both]), 2)

    return report


sabotage.take_out(os.environ.get("CHAOS_WITHOUT"))
app = App()
register(app)
