"""Child processes that cannot outlive their parent."""

import asyncio
import contextlib
import os
import subprocess
from collections.abc import Iterator, Mapping
from typing import IO

# The child joins this shell's process group. The shell reads a pipe that only we hold, so it wakes
# however we end, and then kills the group.
_GUARD = "trap '' HUP INT TERM; read _; kill -s KILL 0"


@contextlib.contextmanager
def child_process(
    *command: str | os.PathLike[str],
    env: Mapping[str, str] | None = None,
    cwd: str | os.PathLike[str] | None = None,
    stdout: int | IO[bytes] | IO[str] | None = None,
    stderr: int | IO[bytes] | IO[str] | None = None,
) -> Iterator[subprocess.Popen[bytes]]:
    """Run `command`, such as a worker, for the length of a `with` block. POSIX only.

    It and its own children are killed when the block ends or this process dies, even by SIGKILL.
    A Ctrl-C at the terminal does not reach it, so this process can clean up first.
    For a graceful end, call `terminate()` and `wait()` inside the block.
    """
    with (
        subprocess.Popen(  # noqa: S603
            ["/bin/sh", "-c", _GUARD],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            process_group=0,
        ) as guard,
        subprocess.Popen(  # noqa: S603
            command,
            env=env,
            cwd=cwd,
            stdin=subprocess.DEVNULL,
            stdout=stdout,
            stderr=stderr,
            process_group=guard.pid,
        ) as process,
    ):
        try:
            yield process
        finally:
            process.kill()
            process.wait()


async def exited(process: subprocess.Popen[bytes], timeout: float) -> bool:
    """Wait for `process` to end without blocking the event loop."""
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(timeout):
            while process.poll() is None:  # noqa: ASYNC110
                await asyncio.sleep(0.005)
    return process.poll() is not None
