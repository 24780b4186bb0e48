"""The demo's worker process, and its log."""

import asyncio
import contextlib
import json
import subprocess
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

from walkaway import WalkawayError
from walkaway.testing import child_process

_POLL = 0.05


class Worker:
    def __init__(self, process: "subprocess.Popen[bytes]", log: IO[bytes]) -> None:
        self._process = process
        self._log = log
        self._unfinished = b""
        self._events: list[dict[str, Any]] = []

    @property
    def pid(self) -> int:
        return self._process.pid

    def events(self, name: str | None = None, job_id: str | None = None) -> list[dict[str, Any]]:
        """What the worker has logged so far."""
        *lines, self._unfinished = (self._unfinished + self._log.read()).split(b"\n")
        self._events += map(_event, lines)
        return [
            event
            for event in self._events
            if name in (None, event["event"]) and job_id in (None, event.get("job_id"))
        ]

    async def logged(self, name: str, job_id: str | None = None) -> dict[str, Any]:
        while not (found := self.events(name, job_id)):
            self.check_alive()
            await asyncio.sleep(_POLL)
        return found[-1]

    def check_alive(self) -> None:
        if (status := self._process.poll()) is not None:
            raise WalkawayError(f"The worker ended with status {status}. See {self._log.name}.")

    async def stop(self) -> int:
        self._process.terminate()
        while (status := self._process.poll()) is None:  # noqa: ASYNC110
            await asyncio.sleep(_POLL)
        return status


@contextlib.contextmanager
def start_worker(app: str, env: Mapping[str, str], folder: Path, log: Path) -> Iterator[Worker]:
    """`folder` should be empty, so that the worker finds no .env and no secrets."""
    env = {**env, "WALKAWAY_LOG_FORMAT": "json", "WALKAWAY_SECRETS_DIR": str(folder)}
    command = sys.executable, "-m", "walkaway", "worker", app
    with (
        log.open("wb") as output,
        log.open("rb") as reader,
        child_process(*command, env=env, cwd=folder, stdout=output, stderr=output) as process,
    ):
        yield Worker(process, reader)


def _event(line: bytes) -> dict[str, Any]:
    with contextlib.suppress(ValueError):
        if isinstance(event := json.loads(line), dict) and "event" in event:
            return event
    return {"event": "output", "traceback": line.startswith(b"Traceback")}
