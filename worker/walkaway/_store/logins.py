"""The dashboard's logins and password guesses, in Redis so that replicas share them."""

from .connection import Connection
from .sealed import digest

_GUESSES_AN_ADDRESS = 10
_GUESSES_IN_ALL = 200
_WINDOW = 300
_ALL_GUESSES = "walkaway:dashboard:guesses"


class Logins:
    """`name` stands for a login, and is of no use to someone who reads it in Redis."""

    def __init__(self, redis: Connection) -> None:
        self._redis = redis

    async def start(self, name: str, seconds: int) -> None:
        await self._redis.command("SET", _login_key(name), 1, "EX", seconds)

    async def is_live(self, name: str) -> bool:
        return bool(await self._redis.command("EXISTS", _login_key(name)))

    async def end(self, name: str) -> None:
        await self._redis.command("DEL", _login_key(name))

    async def count_guess(self, address: str) -> int:
        """Seconds to wait, or 0 if this guess may be checked."""
        limits = _GUESSES_AN_ADDRESS, _GUESSES_IN_ALL, _WINDOW
        return int(
            await self._redis.script("count_guess", _guesses_key(address), _ALL_GUESSES, *limits)
        )

    async def forgive(self, address: str) -> None:
        await self._redis.command("DEL", _guesses_key(address))


def _login_key(name: str) -> str:
    return f"walkaway:dashboard:login:{name}"


def _guesses_key(address: str) -> str:
    return f"{_ALL_GUESSES}:{digest(address)}"
