"""Where a sandbox lives: its folder of keys, its two ports and its Redis."""

import contextlib
import json
import secrets
import socket
import tempfile
from collections.abc import AsyncIterator
from dataclasses import dataclass
from pathlib import Path

from walkaway._base.sealing import generate_vault_key
from walkaway._oauth.keys import SigningKey
from walkaway.issuer import create_keys

from ._issuers import ISSUER_KEYS
from ._policy import CLIENT_ID, CLIENT_PUBLIC_KEY
from ._redis import find_server, redis_server
from ._serving import listen, url_of


@dataclass(frozen=True, slots=True)
class Site:
    """`queue` is set only if others may use the same Redis."""

    folder: Path
    issuer: socket.socket
    api: socket.socket
    redis_url: str
    queue: str | None

    def env(self) -> dict[str, str]:
        return {
            "WALKAWAY_ISSUER": url_of(self.issuer),
            "WALKAWAY_CLIENT_ID": CLIENT_ID,
            "WALKAWAY_CLIENT_KEY": str(self.folder / "client.pem"),
            "WALKAWAY_DPOP_KEYS": str(self.folder / "dpop.pem"),
            "WALKAWAY_VAULT_KEYS": (self.folder / "vault.key").read_text(),
            "WALKAWAY_RESOURCES": json.dumps({"docs": url_of(self.api)}),
            "WALKAWAY_REDIS_URL": self.redis_url,
            **({"WALKAWAY_QUEUE": self.queue} if self.queue else {}),
        }


@contextlib.asynccontextmanager
async def temporary_site(redis_url: str | None) -> AsyncIterator[Site]:
    shared = redis_url is not None or find_server() is None
    async with contextlib.nullcontext(redis_url) if redis_url else redis_server() as url:
        with (
            tempfile.TemporaryDirectory(prefix="walkaway-sandbox-") as folder,
            listen() as issuer,
            listen() as api,
        ):
            make_keys(Path(folder))
            yield Site(Path(folder), issuer, api, url, new_queue() if shared else None)


def new_queue() -> str:
    return f"sandbox-{secrets.token_hex(6)}"


def make_keys(folder: Path) -> None:
    client = SigningKey.generate()
    write_private(folder / "client.pem", client.private_pem())
    write_private(folder / CLIENT_PUBLIC_KEY, json.dumps(client.public_jwk))
    write_private(folder / "dpop.pem", SigningKey.generate().private_pem())
    write_private(folder / "vault.key", generate_vault_key())
    create_keys(folder / ISSUER_KEYS)


def write_private(path: Path, text: str) -> None:
    """Make a file that only its owner can read. Raises FileExistsError."""
    path.touch(0o600, exist_ok=False)
    path.write_text(text)
