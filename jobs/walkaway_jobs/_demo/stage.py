"""What the demo's stories share."""

import asyncio
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from walkaway import Job, JobFunction, JobInfo, JobState
from walkaway.testing import ApiRequest, Sandbox

from .. import Exported
from .screen import Screen
from .worker import Worker

ROWS = 100_000
TOKEN_LIFETIME = 3
POLL = 0.1

ENDED = (JobState.SUCCEEDED, JobState.STOPPED, JobState.FAILED, JobState.CANCELLED)


@dataclass(frozen=True, slots=True)
class Claim:
    text: str
    holds: bool


@dataclass(frozen=True, slots=True)
class Stage:
    sandbox: Sandbox
    worker: Worker
    screen: Screen
    export: JobFunction[..., Exported]
    agent: JobFunction[..., str] | None  # None without the [agents] extra
    root: Path  # where the worker exports to
    output: Path  # what the demo leaves for its user
    jobs: dict[str, Job[Any]] = field(default_factory=dict)  # by subject

    def served(self, subject: str) -> list[ApiRequest]:
        """The requests that the API accepted as this user's."""
        return [r for r in self.sandbox.requests if r.subject == subject and r.status < 300]

    def audit(self, event: str, subject: str) -> list[dict[str, Any]]:
        return [e for e in self.sandbox.audit if (e["event"], e.get("subject")) == (event, subject)]

    def refreshes(self, subject: str) -> list[dict[str, Any]]:
        return self.worker.events("token.refreshed", self.jobs[subject].id)

    def unexpected(self, subject: str, info: JobInfo) -> None:
        detail = info.error or (info.stop.cause if info.stop else "it should have stopped")
        self.screen.tell(subject, f"unexpectedly {info.state}: {detail}", "bold red")

    async def follow(self, subject: str, until_rows: int | None = None) -> JobInfo:
        """Keep an export's bar up to date, until it has that many rows or has ended."""
        while True:
            self.worker.check_alive()
            info = await self.jobs[subject].info()
            rows = rows_of(info)
            self.screen.bar(subject, rows, ROWS, "rows", len(self.refreshes(subject)), info.state)
            if info.state in ENDED or (until_rows is not None and rows >= until_rows):
                return info
            await asyncio.sleep(POLL)


def rows_of(info: JobInfo) -> int:
    return int(info.progress.done) if info.progress else 0
