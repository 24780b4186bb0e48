"""Jobs for the interop tests' worker. The API answers with the claims that it verified."""

import asyncio
from typing import Any

from walkaway import App, Context, Step

app = App()


async def ask(step: Step, method: str, path: str) -> dict[str, Any]:
    return (await step.http.request(method, path)).raise_for_status().json()


async def watch(step: Step, tokens: int) -> int:
    seen = set()
    while len(seen) < tokens:
        seen.add((await ask(step, "GET", "/documents"))["jti"])
        await step.progress(len(seen), tokens)
        await asyncio.sleep(0.1)
    return len(seen)


@app.job(scopes={"docs": "documents:read comments:write"})
async def read_then_write(ctx: Context) -> list[dict[str, Any]]:
    return [
        await ctx.step("read", ask, "GET", "/documents/q%203?page=2", scope="documents:read"),
        await ctx.step("write", ask, "POST", "/comments", scope="comments:write"),
    ]


@app.job(scopes={"docs": "documents:read"})
async def outlive(ctx: Context, tokens: int) -> int:
    return await ctx.step("watch", watch, tokens, scope="documents:read")
