"""The worker's scripts, over one batched connection."""

import asyncio
import functools
from importlib.resources import files
from typing import Any

from walkaway._base.redis_link import Argument, Link, Script

__all__ = ["Argument", "Connection"]


@functools.cache
def _script(name: str) -> Script:
    folder = files(__package__) / "lua"
    return Script((folder / "_shared.lua").read_text() + (folder / f"{name}.lua").read_text())


class Connection(Link):
    def script(self, name: str, *args: Argument, durable: bool = False) -> asyncio.Future[Any]:
        """Run `lua/NAME.lua`. With `durable`, also wait for the replicas that the settings ask."""
        return self.run(_script(name), 0, *args, durable=durable)
