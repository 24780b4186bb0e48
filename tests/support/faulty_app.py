"""Jobs for tests that run a real worker process."""

import asyncio
import os
import signal
import time

from tests.support.harness import BOTH, READ, WRITE, read_once, write_once
from walkaway import App


def register(app):
    async def hold(step, path) -> int:
        """Reads until the file at `path` exists, and returns the process that got that far."""
        await step.emit(os.getpid())
        while not os.path.exists(path):
            await read_once(step)
            await asyncio.sleep(0.05)
        return os.getpid()

    @app.job(scopes=BOTH)
    async def held(ctx, path: str) -> int:
        await ctx.step("first", read_once, scope=READ, attempts=1)
        pid = await ctx.step("hold", hold, path, scope=READ, attempts=1, timeout=8 * 3600)
        await ctx.step("write", write_once, scope=WRITE, attempts=1)
        return pid

    async def block(step, seconds):
        await step.emit(os.getpid())
        time.sleep(seconds)

    @app.job
    async def blocking(ctx, seconds: float):
        await ctx.step("block", block, seconds)

    @app.job
    async def lethal(ctx):
        os.kill(os.getpid(), signal.SIGKILL)

    return {function.name: function for function in (held, blocking, lethal)}


app = App()
register(app)
