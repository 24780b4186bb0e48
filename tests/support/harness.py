"""Waiting, logs, jobs and worker processes, for the tests of the worker."""

import asyncio
import contextlib
import inspect
import json
import logging
import os
import sys
import tempfile
from pathlib import Path

import pytest
from redis.asyncio import Redis

from walkaway import JobFailed, JobStopped, Settings
from walkaway.testing import child_process

ROOT = Path(__file__).parents[2]
READ, WRITE = "documents:read", "comments:write"
BOTH = {"docs": f"{READ} {WRITE}"}
PATIENCE = 45


def settings_from(env, **overrides):
    fields = {name.removeprefix("WALKAWAY_").lower(): value for name, value in env.items()}
    return Settings(**fields | overrides, _env_file=None)


async def until(condition, patience=PATIENCE):
    async with asyncio.timeout(patience):
        while True:
            found = condition()
            if found := (await found if inspect.isawaitable(found) else found):
                return found
            await asyncio.sleep(0.01)


async def reaches(job, state):
    async def there():
        info = await job.info()
        return info if info.state == state else None

    return await until(there)


async def stop_of(job):
    with pytest.raises(JobStopped) as stopped:
        await job.result(PATIENCE)
    return stopped.value.stop


async def failure_of(job):
    with pytest.raises(JobFailed) as failed:
        await job.result(PATIENCE)
    return failed.value.error


async def read_once(step) -> int:
    return (await step.http.get("/documents", params={"limit": 1})).raise_for_status().status_code


async def write_once(step) -> int:
    headers = {"Idempotency-Key": step.idempotency_key}
    reply = await step.http.post("/comments", json={}, headers=headers)
    return reply.raise_for_status().status_code


def one_step_job(app, fn=read_once, *, scopes=BOTH, scope=READ, **options):
    @app.job(scopes=scopes, name="one-step")
    async def job(ctx):
        return await ctx.step("only", fn, scope=scope, **options)

    return job


def reading_job(app, enough=lambda: False, **options):
    """A job that reads until `enough()` says so, or its delegation ends."""

    async def keep_reading(step) -> None:
        while not enough():
            await read_once(step)
            await asyncio.sleep(0.05)

    return one_step_job(app, keep_reading, **{"attempts": 1, **options})


class Logs(logging.Handler):
    def __init__(self):
        super().__init__()
        self.records = []

    def emit(self, record):
        self.records.append(record)

    def named(self, event, job=None):
        found = [record for record in self.records if record.event == event]
        return [record for record in found if job is None or record.job_id == job.id]

    @property
    def text(self):
        return "\n".join(record.getMessage() for record in self.records)


@contextlib.asynccontextmanager
async def raw_redis(url):
    async with Redis.from_url(url) as redis:
        yield redis


async def dump(url):
    """Every key and value. Not the RDB file, whose compression could hide a secret."""
    readers = {
        b"string": ("GET",),
        b"hash": ("HGETALL",),
        b"list": ("LRANGE", 0, -1),
        b"set": ("SMEMBERS",),
        b"zset": ("ZRANGE", 0, -1),
        b"none": ("EXISTS",),
    }
    found = {}
    async with raw_redis(url) as redis:
        for key in await redis.keys():
            command, *arguments = readers[await redis.type(key)]
            found[key.decode()] = await redis.execute_command(command, key, *arguments)
    return found


class WorkerProcess:
    def __init__(self, process, log):
        self.process = process
        self._log = log

    @property
    def text(self):
        return self._log.read_text()

    def events(self, name=None):
        lines = (json.loads(line) for line in self.text.split("\n")[:-1])
        return [line for line in lines if name in (None, line["event"])]

    async def logged(self, name):
        return await until(lambda: self.events(name))


@contextlib.contextmanager
def worker_process(target, env, *flags):
    """`walkaway worker`, from the repository's root, with JSON logs."""
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "worker.log")
        env = {**os.environ, "WALKAWAY_LOG_FORMAT": "json", **env}
        command = (sys.executable, "-m", "walkaway", "worker", target, *flags)
        with log.open("wb") as file, child_process(*command, env=env, cwd=ROOT, stderr=file) as p:
            yield WorkerProcess(p, log)
