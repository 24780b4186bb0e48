"""From a URL to a Redis connection pool: plain, TLS, Unix socket or Sentinel."""

from typing import Any
from urllib.parse import parse_qsl, unquote, urlencode, urlsplit

from redis.asyncio import BlockingConnectionPool, ConnectionPool
from redis.asyncio.connection import SSLConnection, parse_url
from redis.asyncio.sentinel import Sentinel, SentinelConnectionPool

from .errors import ConfigError

_DEFAULTS = {"socket_connect_timeout": 2.0, "socket_timeout": 5.0}
_FORMS = "redis://HOST:PORT/DB, rediss://..., unix://PATH or redis+sentinel://HOST:PORT,.../SERVICE"


def connection_pool(url: str, what: str = "WALKAWAY_REDIS_URL") -> ConnectionPool:
    """Make a pool, without connecting. TLS checks host names, which redis-py 5 does not."""
    try:
        parts = urlsplit(url)
        if parts.netloc and url.count("@") != parts.netloc.count("@"):
            raise ValueError("part of the password would be read as the host, and shown")
        if parts.scheme.endswith("+sentinel"):
            pool: ConnectionPool = _sentinel_pool(url)
        else:
            pool = BlockingConnectionPool(**{"max_connections": 64, **_options(url)})
        pool.make_connection()  # an unknown option in the query shows here
    except (ValueError, TypeError):
        # redis-py's own message may quote the password.
        raise ConfigError(
            f"{what} is not a usable Redis URL. Write it as {_FORMS}, "
            "and percent-encode the password."
        ) from None
    return pool


def describe(url: str) -> str:
    """The URL with no password or options, for messages."""
    parts = urlsplit(url)
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"


def _options(url: str) -> dict[str, Any]:
    options: dict[str, Any] = {**_DEFAULTS, **parse_url(url)}
    for name in ("decode_responses", "protocol"):  # from a URL that other programs share
        options.pop(name, None)
    if options.get("connection_class") is SSLConnection:
        options.setdefault("ssl_check_hostname", options.get("ssl_cert_reqs") != "none")
    return options


def _sentinel_pool(url: str) -> SentinelConnectionPool:
    """redis[s]+sentinel://[USER:PASSWORD@]HOST:PORT,.../SERVICE[/DB][?sentinel_password=...]"""
    parts = urlsplit(url)
    login, at, hosts = parts.netloc.rpartition("@")
    service, _, database = parts.path.strip("/").partition("/")
    addresses = [urlsplit(f"//{host}") for host in hosts.split(",")]
    if not service or not all(address.hostname for address in addresses):
        raise ValueError("no service or host")
    query = dict(parse_qsl(parts.query))
    own = {name: query.pop(f"sentinel_{name}", None) for name in ("username", "password")}
    scheme = parts.scheme.removesuffix("+sentinel")
    options = _options(f"{scheme}://{login}{at}primary/{database}?{urlencode(query)}")
    del options["host"]
    if options.pop("connection_class", None):
        options["ssl"] = True
    shared = {key: value for key, value in options.items() if key.startswith(("ssl", "socket_"))}
    sentinel = Sentinel(
        [(address.hostname, address.port or 26379) for address in addresses],
        sentinel_kwargs={**shared, **own, "socket_timeout": 1.0, "socket_connect_timeout": 1.0},
    )
    return SentinelConnectionPool(unquote(service), sentinel, **options)


async def close_pool(pool: ConnectionPool) -> None:
    await pool.disconnect()
    if isinstance(pool, SentinelConnectionPool):
        for sentinel in pool.sentinel_manager.sentinels:
            await sentinel.aclose()
