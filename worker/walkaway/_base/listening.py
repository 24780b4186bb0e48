"""The listening socket of a command that has --host and --port."""

import socket
from typing import Any

from .errors import ConfigError

QUIET_UVICORN: dict[str, Any] = {
    "ws": "none",
    "log_config": None,
    "log_level": "warning",
    "access_log": False,
    "server_header": False,
}


def listen(host: str, port: int) -> socket.socket:
    """Bound here, because servers answer a port that is taken with an exit and no advice."""
    if not host.strip():  # to a socket, that means every address
        raise ConfigError("--host is empty. Give an address, such as 127.0.0.1.")
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host.strip("[] "), port), family=family, backlog=2048)
    except (OSError, TypeError) as error:
        reason = str(getattr(error, "strerror", error)).partition(" (while")[0]
        raise ConfigError(
            f"Cannot listen on {host}:{port}: {reason}. Choose another --host or --port."
        ) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
