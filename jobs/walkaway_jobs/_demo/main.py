"""The demo from start to end."""

import asyncio
import contextlib
import os
import signal
import tempfile
from collections.abc import AsyncIterator
from pathlib import Path

from walkaway import App, ConfigError, WalkawayError
from walkaway.testing import Sandbox

from .._register import add_agent, add_export
from . import exports
from .screen import Screen
from .stage import ROWS, TOKEN_LIFETIME, Claim, Stage
from .worker import start_worker

_PAGE_DELAY = 0.11  # with 100 pages, an export outlasts three tokens on the fastest machine
_PATIENCE = 180
_TIME_TO_CLEAN_UP = 10
_LOG = "worker.log"
_FILES = ("alice.csv", "carol.csv", _LOG)
_SCOPES = {"GET": "documents:read", "POST": "comments:write"}


def run(output: Path) -> int:
    """Returns the exit status."""
    screen = Screen()
    try:
        claims = asyncio.run(_play(screen, _prepare(output)))
    except (KeyboardInterrupt, asyncio.CancelledError):
        screen.heading("Interrupted. The worker and the servers are stopped.")
        return 130
    screen.heading("Checked against the files, the worker's log, the API and the issuer's audit")
    for claim in claims:
        screen.verdict(claim.holds, claim.text)
    screen.heading("Files")
    for path in (output.absolute() / name for name in _FILES):
        if path.exists():
            screen.line(f"  {path}")
    if failed := sum(not claim.holds for claim in claims):
        screen.heading(f"{failed} of {len(claims)} checks FAILED. See {output / _LOG}.")
        return 1
    screen.heading(f"All {len(claims)} checks passed, in {screen.seconds:.0f} s.")
    screen.line("Next: `walkaway dev` runs this sandbox for jobs of your own.")
    return 0


def _prepare(output: Path) -> Path:
    try:
        output.mkdir(parents=True, exist_ok=True)
        for name in _FILES:
            (output / name).unlink(missing_ok=True)
        (output / _LOG).touch()
    except OSError as error:
        raise ConfigError(
            f"Cannot write to {output}: {error.strerror}. Name another folder with --output."
        ) from None
    return output.absolute()


def _cancel_on_signals() -> None:
    """An impatient second Ctrl-C must not cut the cleaning up short. A much later one may."""
    loop, task = asyncio.get_running_loop(), asyncio.current_task()

    def cancel() -> None:
        if task is not None and not task.cancelling():
            task.cancel()
            loop.call_later(_TIME_TO_CLEAN_UP, loop.remove_signal_handler, signal.SIGINT)

    for number in (signal.SIGINT, signal.SIGTERM):
        loop.add_signal_handler(number, cancel)


async def _play(screen: Screen, output: Path) -> list[Claim]:
    _cancel_on_signals()
    screen.line("Walkaway demo", "bold")
    screen.line(f"Four users each export {ROWS:,} rows from an API, and one starts an AI agent.")
    screen.line(f"A worker acts as them, with chained tokens that live {TOKEN_LIFETIME} s.")
    screen.line()
    try:
        async with asyncio.timeout(_PATIENCE), _stage(screen, output) as stage:
            with screen.bars():
                claims = await _stories(stage)
            return [*claims, *await _overall(stage)]
    except TimeoutError:
        raise WalkawayError(f"The demo gave up after {_PATIENCE} s. See {output / _LOG}.") from None


@contextlib.asynccontextmanager
async def _stage(screen: Screen, output: Path) -> AsyncIterator[Stage]:
    async with contextlib.AsyncExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="walkaway-demo-")))
        sandbox = await stack.enter_async_context(
            Sandbox(documents=ROWS, page_delay=_PAGE_DELAY, token_lifetime=TOKEN_LIFETIME)
        )
        # Only now: with no Redis of its own to run, the sandbox takes WALKAWAY_REDIS_URL.
        for name in list(os.environ):
            if name.upper().startswith("WALKAWAY_") and name != "WALKAWAY_MODEL":
                del os.environ[name]
        root = folder / "exports"
        env = {**os.environ, **sandbox.env, "WALKAWAY_EXPORT_ROOT": str(root)}
        worker = stack.enter_context(start_worker("walkaway_jobs:app", env, folder, output / _LOG))
        app = App(sandbox.settings(_secrets_dir=folder))
        export, agent = add_export(app), await asyncio.to_thread(add_agent, app)
        await stack.enter_async_context(app)
        await worker.logged("worker.started")
        screen.tell("", f"Redis, the issuer, the API and a worker (process {worker.pid}) are up")
        yield Stage(sandbox, worker, screen, export, agent, root, output)


async def _stories(stage: Stage) -> list[Claim]:
    cast = {
        "alice": exports.walks_away,
        "bob": exports.reaches_the_cap,
        "carol": exports.logs_out_and_resumes,
        "dave": exports.meets_a_policy_change,
    }
    for who in cast:
        stage.screen.bar(who, 0, ROWS, "rows", 0, "")
    try:
        async with asyncio.TaskGroup() as group:
            stories = [group.create_task(story(stage, who)) for who, story in cast.items()]
            if stage.agent is None:
                stage.screen.tell("erin", "her agent is left out: it needs the [agents] extra")
            else:
                from .agent import waits_for_approval

                stories.append(group.create_task(waits_for_approval(stage, "erin", stage.agent)))
    except ExceptionGroup as errors:
        raise errors.exceptions[0] from None
    return [claim for story in stories for claim in story.result()]


async def _overall(stage: Stage) -> list[Claim]:
    status = await stage.worker.stop()
    counts, agree = [], True
    for who, job in sorted(stage.jobs.items()):
        logged, audited = len(stage.refreshes(who)), len(stage.audit("handle.refreshed", who))
        ends = [e for e in stage.worker.events(job_id=job.id) if "state" in e]
        agree &= logged == audited and [end["refreshes_used"] for end in ends[-1:]] == [logged]
        counts.append(f"{who} {logged}")
    served = [request for who in stage.jobs for request in stage.served(who)]
    errors = [e for e in stage.worker.events() if e.get("level") == "error" or e.get("traceback")]
    return [
        Claim(f"refreshes logged = audited: {', '.join(counts)}", agree),
        Claim(
            f"the API served {len(served)} requests, each with only its step's scope",
            bool(served) and all(request.scope == _SCOPES[request.method] for request in served),
        ),
        Claim("the worker logged no error, and ended when told to", status == 0 and not errors),
    ]
