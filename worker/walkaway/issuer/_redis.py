"""Redis calls whose failures say whether anything can have been written."""

import asyncio
import hashlib
import time
from collections.abc import Sequence
from importlib.resources import files
from typing import Any

from redis import exceptions
from redis.asyncio.connection import AbstractConnection

from walkaway._base.errors import Unavailable
from walkaway._base.redis_url import close_pool, connection_pool, describe
from walkaway._oauth.jose import sha256_b64url

Argument = str | bytes | int | float

_SETTLE_WITHIN = 2.0
_WAIT_MILLISECONDS = 2000
_FAILURES = (exceptions.RedisError, OSError, TimeoutError)


class NotWritten(Unavailable):
    """Redis was not reached, or refused the command."""


class MaybeWritten(Unavailable):
    """The command was sent, and no answer came."""


class NotReplicated(MaybeWritten):
    """The primary has the write, and too few replicas do."""

    def __init__(self, message: str, result: Any) -> None:
        super().__init__(message)
        self.result = result


class Script:
    def __init__(self, name: str) -> None:
        self.source = files(__package__).joinpath("lua", f"{name}.lua").read_bytes()
        self.sha = hashlib.sha1(self.source, usedforsecurity=False).hexdigest()


class Database:
    """The part of a Redis that belongs to one issuer URL."""

    def __init__(self, url: str, issuer: str, wait_replicas: int = 0) -> None:
        self._pool = connection_pool(url)
        self._name = describe(url)
        self._prefix = f"walkaway-issuer:{sha256_b64url(issuer)[:12]}:"
        self._wait_replicas = wait_replicas

    async def close(self) -> None:
        await close_pool(self._pool)

    def key(self, kind: str, name: str) -> str:
        return f"{self._prefix}{kind}:{name}"

    def hashed_key(self, kind: str, name: str) -> str:
        """For a name that is a secret, a person, or of a length that someone else chooses."""
        return self.key(kind, sha256_b64url(name))

    async def command(self, *words: Argument) -> Any:
        """Run a command that changes nothing that matters if its answer is lost."""
        return await self._harmless(words, None)

    async def run(self, script: Script, keys: Sequence[str], arguments: Sequence[Argument]) -> Any:
        """As `command`, for a script."""
        return await self._harmless((len(keys), *keys, *arguments), script)

    async def write(
        self, script: Script, keys: Sequence[str], arguments: Sequence[Argument]
    ) -> Any:
        """Run a script that can safely run twice. If its answer is lost, ask again."""
        words = (len(keys), *keys, *arguments)
        try:
            return await self._call(words, script, self._wait_replicas)
        except NotReplicated:
            raise
        except MaybeWritten:
            deadline = time.monotonic() + _SETTLE_WITHIN
            while time.monotonic() < deadline:
                try:
                    return await self._call(words, script, self._wait_replicas)
                except NotReplicated:
                    raise
                except Unavailable:
                    await asyncio.sleep(0.1)
            raise

    async def _harmless(self, words: Sequence[Argument], script: Script | None) -> Any:
        try:
            return await self._call(words, script, 0)
        except MaybeWritten as error:
            raise NotWritten(str(error)) from None

    async def _call(self, words: Sequence[Argument], script: Script | None, replicas: int) -> Any:
        try:
            connection = await self._pool.get_connection()
        except _FAILURES as error:
            raise NotWritten(self._explain(error)) from None
        try:
            result = await _execute(connection, words, script)
            # WAIT counts the writes of its own connection, so it cannot go through the pool.
            if replicas and not await _replicated(connection, replicas):
                message = f"Fewer than {replicas} replicas of {self._name} confirmed a write."
                raise NotReplicated(message, result)
        except (exceptions.ResponseError, exceptions.BusyLoadingError) as error:
            await connection.disconnect()  # after a failover, its address may lead elsewhere
            raise NotWritten(self._explain(error)) from None
        except _FAILURES as error:
            raise MaybeWritten(self._explain(error)) from None
        finally:
            await self._pool.release(connection)
        return result

    def _explain(self, error: Exception) -> str:
        cause = str(error).rstrip(".")[:200] or type(error).__name__
        return f"Cannot use Redis at {self._name} ({cause}). Check it, and WALKAWAY_REDIS_URL."


async def _execute(
    connection: AbstractConnection, words: Sequence[Argument], script: Script | None
) -> Any:
    if script is None:
        return await _ask(connection, *words)
    try:
        return await _ask(connection, "EVALSHA", script.sha, *words)
    except exceptions.NoScriptError:
        return await _ask(connection, "EVAL", script.source, *words)


async def _replicated(connection: AbstractConnection, replicas: int) -> bool:
    try:
        return int(await _ask(connection, "WAIT", replicas, _WAIT_MILLISECONDS)) >= replicas
    except _FAILURES:
        return False


async def _ask(connection: AbstractConnection, *words: Argument) -> Any:
    await connection.send_command(*words)
    return await connection.read_response()
