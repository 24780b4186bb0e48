"""Real parts on loopback, for tests and for trying Walkaway out."""

from ._processes import child_process
from ._redis import redis_server

__all__ = ["child_process", "redis_server"]
