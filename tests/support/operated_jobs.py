"""Jobs that reach each state on demand, for the tests of the commands and the dashboard."""

import asyncio
import contextlib
from datetime import date
from typing import Any

import pytest
from pydantic import BaseModel

from tests.support.harness import reaches
from walkaway import App, Context, Permanent, Step
from walkaway.testing import Sandbox

HOSTILE = "[red]:smile:[/b]\x1b[2J\x9b1m\nforged\u202e<img src=x onerror=alert(1)>\"'{{7*7}}"
PASSWORD = "correct horse battery"
READ, BOTH = {"docs": "documents:read"}, {"docs": "documents:read comments:write"}

app = App()


class Filter(BaseModel):
    owner: str


async def count(step: Step, path: str = "/documents") -> int:
    reply = await step.http.get(path, params={"limit": 7})
    await step.progress(7, 7)
    return len(reply.raise_for_status().json()["items"])


async def comment(step: Step, text: str) -> None:
    (await step.http.post("/comments", json={"text": text})).raise_for_status()
    await step.emit(text)


async def throw(step: Step, text: str) -> None:
    await step.emit(text)
    raise Permanent(text)


async def poll(step: Step) -> None:
    for done in range(10_000):
        await step.http.get("/documents", params={"limit": 1})
        await step.progress(done)
        await asyncio.sleep(0.1)


@app.job(scopes=BOTH)
async def report(ctx: Context, text: str = "hello") -> str:
    total = await ctx.step("count", count, scope="documents:read")
    await ctx.step("comment", comment, text, scope="comments:write")
    return f"{ctx.subject}: {total} {text}"


@app.job(scopes=BOTH)
async def confidential(ctx: Context) -> int:
    await ctx.step("announce", comment, "starting", scope="comments:write")
    total = await ctx.step("count", count, "/documents/confidential", scope="documents:read")
    await ctx.step("comment", comment, "done", scope="comments:write")
    return total


@app.job(scopes=READ)
async def approval(ctx: Context) -> Any:
    return await ctx.wait_for("go")


@app.job(scopes=READ)
async def endless(ctx: Context) -> None:
    await ctx.step("poll", poll, scope="documents:read")


@app.job(scopes=READ, name=HOSTILE)
async def hostile(ctx: Context, text: str = HOSTILE) -> None:
    await ctx.step(f"{HOSTILE} 1", count, scope="documents:read")
    await ctx.wait_for(HOSTILE)
    await ctx.step(f"{HOSTILE} 2", throw, text)


@app.job
async def broken(ctx: Context, text: str = "no luck") -> None:
    await ctx.step("throw", throw, text)


@app.job
async def echo(
    ctx: Context,
    text: str = "",
    /,
    max_rows: int | None = 0,
    day: date | None = None,
    only: Filter | None = None,
    anything=None,
    **flags: bool,
) -> str:
    return repr((text, max_rows, day, only, anything, flags))


@contextlib.asynccontextmanager
async def working_sandbox(**options):
    """A sandbox, and a worker for `app` in this event loop."""
    async with Sandbox(**options) as sandbox, contextlib.AsyncExitStack() as stack:
        with pytest.MonkeyPatch.context() as patch:
            for name, value in sandbox.env.items():
                patch.setenv(name, value)
            await stack.enter_async_context(app.worker())
        yield sandbox


async def once(job, state):
    await reaches(job, state)
    return job


async def waiting(sandbox, user, function=approval):
    return await once(await function.enqueue(await sandbox.user_token(user)), "waiting")
