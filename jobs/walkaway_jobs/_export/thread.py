"""Blocking work, off the event loop."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Self, TypeVar, TypeVarTuple

T = TypeVar("T")
Args = TypeVarTuple("Args")


class OwnThread:
    """One step's thread. The loop's few threads also resolve names, so slow storage gets none."""

    def __init__(self) -> None:
        self._executor = ThreadPoolExecutor(1, "walkaway-export")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._executor.shutdown(wait=False)

    async def run(self, call: Callable[[*Args], T], *args: *Args) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._executor, call, *args)

    def afterwards(self, call: Callable[[], object]) -> None:
        """Run `call` after any work that a cancellation left running, and do not wait for it."""
        self._executor.submit(call)
