"""What a token endpoint answered, read leniently and sorted into a closed set of outcomes."""

import json
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from urllib.parse import parse_qsl

from walkaway._base.secret import redact

from .scopes import Scope, parse_scope

_CREDENTIAL = re.compile(r"[\x21-\x7e]+")


@dataclass(frozen=True, slots=True)
class Fields:
    """A reply's members. One that is malformed reads as absent, and spoils no other."""

    _members: Mapping[str, object] = field(repr=False)

    @classmethod
    def parse(cls, body: bytes) -> "Fields":
        try:
            members = json.loads(body.decode("utf-8-sig", "replace"), parse_int=float, strict=False)
        except (ValueError, RecursionError):
            members = dict(parse_qsl(body.decode(errors="replace").strip()))
        if not isinstance(members, dict):
            members = {}
        return cls({name.lower(): value for name, value in members.items()})

    def text(self, name: str) -> str | None:
        value = self._members.get(name)
        if isinstance(value, list) and all(isinstance(item, str) for item in value):
            value = " ".join(value)
        return value.strip() if isinstance(value, str) else None

    def credential(self, name: str) -> str | None:
        """A value that can go into a header or a form as it is."""
        value = self.text(name)
        return value if value and _CREDENTIAL.fullmatch(value) else None

    def number(self, name: str) -> float | None:
        return as_number(self._members.get(name))

    def flag(self, name: str) -> bool:
        return self._members.get(name) in (True, "true")

    def verdict(self, name: str) -> bool | None:
        """A flag for which absent and false differ."""
        return True if self.flag(name) else False if self.member(name) in (False, "false") else None

    def member(self, name: str) -> object:
        return self._members.get(name)

    def scope(self) -> Scope | None:
        value = self.text("scope")
        return None if value is None else parse_scope(value)


def as_number(value: object) -> float | None:
    """A number of seconds or a count, however it was written."""
    if isinstance(value, list) and len(value) == 1:
        value = value[0]
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        return None
    try:
        number = float(value)
    except (ValueError, OverflowError):
        return None
    return number if math.isfinite(number) and abs(number) < 1e11 else None


@dataclass(frozen=True, slots=True)
class Granted:
    """A success. `sent_at` is by our clock; the server's is `offset` seconds ahead."""

    fields: Fields
    sent_at: float
    offset: float = 0.0


@dataclass(frozen=True, slots=True)
class Refused:
    """An OAuth error: the server read the request and did nothing."""

    error: str
    description: str = ""
    fields: Fields = field(default_factory=lambda: Fields({}))

    @property
    def reason(self) -> str:
        return f"{self.error}: {self.description}" if self.description else self.error


@dataclass(frozen=True, slots=True)
class Unreached:
    """The request was not sent, or the server said to come back later."""

    reason: str
    retry_after: float | None = None


@dataclass(frozen=True, slots=True)
class Unknown:
    """The server may or may not have acted on the request."""

    reason: str
    retry_after: float | None = None


Reply = Granted | Refused | Unreached | Unknown


def read_failure(
    status: int, fields: Fields, retry_after: float | None, secrets: tuple[str, ...] = ()
) -> Refused | Unreached | Unknown:
    """Judge a reply that is no success: by its OAuth error, and by status only without one.

    `secrets` are the request's, which a server may echo.
    """
    error = redact(fields.text("error") or "", secrets).lower()[:64]
    # A gateway's JSON can have an `error` too, so it takes a registered one to override these.
    decided = error.startswith(("invalid_", "insufficient_"))
    if error == "temporarily_unavailable" or (status in (429, 503) and not decided):
        return Unreached(f"HTTP {status}", retry_after)
    if not error or error == "server_error" or (status >= 500 and not decided):
        return Unknown(f"HTTP {status} with no usable reply", retry_after)
    return Refused(error, redact(fields.text("error_description") or "", secrets)[:300], fields)
