"""The saved login: one file for each issuer, which only its owner can read."""

import hashlib
import os
import tempfile
from pathlib import Path
from typing import Literal

from pydantic import ValidationError

from walkaway._base.errors import ConfigError
from walkaway._base.secret import Record, Secret


class SavedLogin(Record):
    format: Literal[1] = 1
    issuer: str
    client_id: str
    username: str
    token: Secret
    expires_at: float
    dpop_key: Secret
    scope: str | None = None
    auth_session: Secret | None = None
    """Lets a step-up ask for the one-time code alone. It works only with `dpop_key`."""


def path_for(issuer: str) -> Path:
    state = os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state"
    name = hashlib.sha256(issuer.encode()).hexdigest()[:16]
    return Path(state, "walkaway", f"login-{name}.json")


def load(issuer: str) -> SavedLogin | None:
    """None if there is none that can be read: logging in again replaces it."""
    try:
        saved = SavedLogin.model_validate_json(path_for(issuer).read_bytes())
    except (OSError, ValidationError):
        return None
    return saved if saved.issuer == issuer else None


def save(login: SavedLogin) -> None:
    path = path_for(login.issuer)
    try:
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        descriptor, draft = tempfile.mkstemp(dir=path.parent)  # mode 0600
        with open(descriptor, "w", encoding="utf-8") as file:
            file.write(login.model_dump_json())
        os.replace(draft, path)
    except OSError as error:
        raise ConfigError(
            f"Cannot save the login in {path.parent}: {error.strerror}. "
            "Set XDG_STATE_HOME to a folder that you can write to."
        ) from None


def forget(issuer: str) -> None:
    path_for(issuer).unlink(missing_ok=True)
