"""The processes of a chaos run, and the faults that can be done to them."""

import asyncio
import contextlib
import json
import os
import signal
import sys

from tests.chaos.issuer import make_issuer
from tests.support.harness import ROOT, until
from walkaway.testing import child_process
from walkaway.testing._api import SampleApi
from walkaway.testing._issuers import ISSUER_KEYS
from walkaway.testing._policy import CLIENT_PUBLIC_KEY
from walkaway.testing._processes import exited
from walkaway.testing._redis import RedisProcess, free_port
from walkaway.testing._serving import listen, server_thread, url_of
from walkaway.testing._site import make_keys

LEASE = 2
POLICY = """
format = 1
[clients.worker]
keys = ["{key}"]
[[rules]]
actor = "worker"
audience = "{api}"
scopes = ["documents:read", "comments:write"]
token_ttl_seconds = 4
handles = true
max_handle_ttl_seconds = 3600
max_refreshes_per_handle = 200
[[permissions]]
users = ["*"]
audience = "{api}"
scopes = ["documents:read", "comments:write"]
"""


class Restartable:
    def __init__(self, command, env, log, is_ready):
        self._command, self._env, self._log, self._is_ready = command, env, log, is_ready
        self._running = contextlib.ExitStack()
        self.busy = asyncio.Lock()  # one fault at a time for each process

    async def start(self):
        """As a supervisor would: a worker that starts while Redis is down says so, and exits."""
        for _ in range(20):
            self._launch()
            await until(lambda: self.process.poll() is not None or self._is_ready(self), 90)
            if self.process.poll() is None:
                return
        raise RuntimeError(f"It does not start: see {self._log}.")

    def _launch(self):
        self.kill()
        with self._log.open("ab") as log:
            self._log_start = log.tell()
            options = {"env": {**os.environ, **self._env}, "cwd": ROOT, "stderr": log}
            command = (sys.executable, "-m", *self._command)
            self.process = self._running.enter_context(child_process(*command, **options))

    def has_logged(self, text):
        with self._log.open("rb") as log:
            log.seek(self._log_start)
            return text.encode() in log.read()

    def kill(self):
        self._running.close()


class Stage:
    """Redis with an append-only file, our issuer, the sample API and three workers."""

    def __init__(self, folder, without):
        self.folder, self._without = folder, without
        self.api = SampleApi(documents=10)
        self.frozen_pids = set()
        self.servers_up = asyncio.Lock()  # held by a user who enqueues, or by an outage

    @contextlib.asynccontextmanager
    async def set_up(self):
        async with contextlib.AsyncExitStack() as stack:
            folder, port, listener = self.folder, free_port(), stack.enter_context(listen())
            issuer_url, api_url = f"http://127.0.0.1:{port}", url_of(listener)
            make_keys(folder)
            (folder / ISSUER_KEYS).rename(folder / "keys.json")
            (folder / "policy.toml").write_text(POLICY.format(key=CLIENT_PUBLIC_KEY, api=api_url))
            durable = RedisProcess("--appendonly", "yes", "--appendfsync", "always")
            self.redis = await stack.enter_async_context(durable)
            self.admin = make_issuer(issuer_url, self.redis.url, folder)
            await stack.enter_async_context(self.admin)
            self.api.protect(issuer_url, api_url)
            thread = await stack.enter_async_context(server_thread())
            await stack.enter_async_context(thread.serve({listener: self.api}))
            self.env = {
                "WALKAWAY_ISSUER": issuer_url,
                "WALKAWAY_CLIENT_ID": "worker",
                "WALKAWAY_CLIENT_KEY": str(folder / "client.pem"),
                "WALKAWAY_DPOP_KEYS": str(folder / "dpop.pem"),
                "WALKAWAY_VAULT_KEYS": (folder / "vault.key").read_text(),
                "WALKAWAY_RESOURCES": json.dumps({"docs": api_url}),
                "WALKAWAY_REDIS_URL": self.redis.url,
                "WALKAWAY_LEASE_SECONDS": str(LEASE),
                "WALKAWAY_LOG_FORMAT": "json",
            }
            command = ("tests.chaos.issuer", str(port), self.redis.url, str(folder))
            self.issuer = Restartable(command, {}, folder / "issuer.log", lambda _: _accepts(port))
            # Both ways of narrowing, so that a job's successor may want another request.
            self.workers = [
                self._worker(n, way) for n, way in enumerate(("auto", "refresh", "refresh"))
            ]
            for process in (self.issuer, *self.workers):
                stack.callback(process.kill)
            await asyncio.gather(*(process.start() for process in (self.issuer, *self.workers)))
            yield self

    def _worker(self, number, narrowing):
        env = {**self.env, "WALKAWAY_NARROWING": narrowing, "CHAOS_WITHOUT": self._without or ""}
        command = ("walkaway", "worker", "tests.chaos.jobs:app")
        log = self.folder / f"worker-{number}.log"
        return Restartable(command, env, log, lambda worker: worker.has_logged("worker.started"))

    def issuer_record(self):
        return [
            json.loads(line) for line in (self.folder / "issuer.jsonl").read_text().splitlines()
        ]

    async def kill(self, worker, seconds):
        await worker.start()

    async def freeze(self, worker, seconds):
        self.frozen_pids.add(str(worker.process.pid))
        worker.process.send_signal(signal.SIGSTOP)
        await asyncio.sleep(LEASE * 0.5 + seconds * 2)
        worker.process.send_signal(signal.SIGCONT)

    async def terminate(self, worker, seconds):
        worker.process.terminate()
        assert await exited(worker.process, 90), "a worker ignored SIGTERM"
        assert worker.process.returncode == 0, "a worker crashed on SIGTERM"
        await worker.start()

    async def restart_redis(self, issuer, seconds):
        async with self.servers_up:
            self.redis.kill()
            await asyncio.sleep(seconds)
            await self.redis.start()

    async def issuer_down(self, issuer, seconds):
        async with self.servers_up:
            issuer.kill()
            await asyncio.sleep(seconds)
            await issuer.start()

    async def drop_replies(self, issuer, seconds):
        issuer.process.send_signal(signal.SIGUSR1)


async def _accepts(port):
    try:
        _, writer = await asyncio.open_connection("127.0.0.1", port)
    except OSError:
        return False
    writer.close()
    return True
