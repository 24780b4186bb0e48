"""One replica under uvicorn."""

import contextlib
import socket
from pathlib import Path

import uvicorn

from walkaway._base.errors import ConfigError
from walkaway._base.heap import settle_heap

from ._core import log
from ._issuer import Issuer


def run(
    issuer: Issuer, url: str, *, host: str, port: int, tls_cert: Path | None, tls_key: Path | None
) -> None:
    """Serve until SIGTERM or Ctrl-C, and then finish the requests in flight."""
    if tls_key and not tls_cert:
        raise ConfigError("--tls-key needs --tls-cert. Give both.")
    config = uvicorn.Config(
        issuer,
        ws="none",
        lifespan="on",
        log_config=None,
        log_level="warning",
        access_log=False,
        server_header=False,
        timeout_graceful_shutdown=15,
        ssl_certfile=tls_cert,
        ssl_keyfile=tls_key,
    )
    try:
        config.load()
    except OSError as error:
        raise ConfigError(f"Cannot use --tls-cert and --tls-key: {error.strerror}.") from None
    with _listen(host, port) as listener, contextlib.suppress(KeyboardInterrupt):
        log.info("issuer.listening", url=url, host=host, port=listener.getsockname()[1])
        settle_heap()
        uvicorn.Server(config).run([listener])


def _listen(host: str, port: int) -> socket.socket:
    """Bound here, because uvicorn answers a port that is taken with an exit and no advice."""
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family, backlog=2048)
    except OSError as error:
        raise ConfigError(
            f"Cannot listen on {host}:{port}: {error.strerror}. Choose another --host or --port."
        ) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
