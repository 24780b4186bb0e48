"""Lines and logouts in Redis. A line works only while its record is there: loss fails closed."""

import contextlib
import json
import math
import secrets
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass
from typing import Any

from walkaway._base.redis_link import Argument, NotReplicated
from walkaway._base.sealing import CannotOpen, Damaged, Vault

from ._errors import Refusal
from ._records import Issued, Line, LineState
from ._redis import Database, load_script

RAISE = load_script("raise")
_READ = load_script("read")
_COMMIT = load_script("commit")
_END_LINES = load_script("end_lines")
_LINES = load_script("lines")

_KEPT_AFTER_END = 3600  # so that the audit log can still give a late request its true reason
_PAGE = 200


@dataclass(frozen=True, slots=True)
class OneTime:
    """A `jti` that must not be seen again before `until`, and the error if it is."""

    name: str
    until: float
    error: str


@dataclass(frozen=True, slots=True)
class Snapshot:
    logged_out_at: float
    """Sign-ins up to this moment have ended."""
    lines: list[LineState | None]


@dataclass(frozen=True, slots=True)
class Change:
    """A new line if `presented` is None, and otherwise a refresh of that handle."""

    line: Line
    issued: Issued
    fingerprint: str
    presented: str | None = None
    caps: Sequence[int] = ()


@dataclass(frozen=True, slots=True)
class Outcome:
    refused: str | None = None
    repeat: Issued | None = None
    replicated: bool = True


class Store:
    def __init__(self, database: Database) -> None:
        self._db = database

    async def spend(self, values: Sequence[OneTime], now: float) -> None:
        if values:
            await self._read(values, [], now)

    async def read(
        self,
        vault: Vault,
        *,
        session: str,
        subject: str,
        lineage: Sequence[str],
        spend: Sequence[OneTime],
        now: float,
    ) -> Snapshot:
        """One round trip, which spends the request's one-time values too."""
        keys = [*self._logout_keys(session, subject), *self._line_keys(lineage)]
        logouts, *lines = await self._read(spend, keys, now)
        return Snapshot(
            max(float(moment or -math.inf) for moment in logouts),
            [_state(vault, line, fields) for line, fields in zip(lineage, lines, strict=True)],
        )

    async def commit(self, vault: Vault, change: Change, now: float) -> Outcome:
        line, issued, session = change.line, change.issued, change.line.session
        box = vault.box(line.id)
        request = {
            "line": line.id,
            "token": issued.details["token_jti"],
            "presented": change.presented or "",
            "successor": issued.details["handle_jti"] or "",
            "fingerprint": change.fingerprint,
            "caps": change.caps or [0] * len(line.lineage),
            "signed_in_at": session.signed_in_at,
            "now": int(now),
            "keep_for": line.ends_at - int(now) + _KEPT_AFTER_END,
        }
        reply = box.seal("reply", issued.model_dump_json().encode()) if change.fingerprint else b""
        keys = [*self._logout_keys(session.id, session.subject), *self._line_keys(line.lineage)]
        arguments: list[Argument] = [json.dumps(request), reply]
        if change.presented is None:
            arguments.append(box.seal("record", line.model_dump_json().encode()))
            owners = {"all": "", "user": session.subject, "session": session.id}
            keys += [self._index(*owner) for owner in (*owners.items(), ("client", line.actor))]
        try:
            result, replicated = await self._db.write(_COMMIT, keys, arguments), True
        except NotReplicated as error:
            result, replicated = error.result, False
        if result[0] == b"refused":
            return Outcome(refused=result[1].decode())
        if result[0] == b"repeat":
            earlier = Issued.model_validate_json(box.open("reply", result[1]))
            return Outcome(repeat=earlier, replicated=replicated)
        return Outcome(replicated=replicated)

    async def log_out(self, kind: str, name: str, *, up_to: float, keep_for: int) -> None:
        """End the sign-ins of a `user` or `session` that were made up to a moment."""
        key = self._db.hashed_key(f"logout:{kind}", name)
        await self._db.write(RAISE, [key], [up_to, keep_for])

    async def end(self, lines: Sequence[str], reason: str) -> tuple[list[str], bool]:
        """Returns the lines that had not ended before, and whether the replicas have the write."""
        arguments = [reason, secrets.token_hex(8)]
        try:
            ended, safe = await self._db.write(_END_LINES, self._line_keys(lines), arguments), True
        except NotReplicated as error:
            ended, safe = error.result, False
        return [lines[position - 1] for position in ended], safe

    async def line(self, vault: Vault, line: str) -> LineState | None:
        [fields] = await self._db.run(_LINES, self._line_keys([line]), [])
        return _state(vault, line, fields)

    async def readable(self, vault: Vault, lines: Sequence[str]) -> dict[str, LineState]:
        """A record sealed with a key that has been dropped is left out. It can still be ended."""
        found, states = await self._db.run(_LINES, self._line_keys(lines), []), {}
        for line, fields in zip(lines, found, strict=True):
            with contextlib.suppress(CannotOpen, Damaged):
                if state := _state(vault, line, fields):
                    states[line] = state
        return states

    async def pages(self, kind: str, name: str = "") -> AsyncIterator[list[str]]:
        """The ids of `all` lines, or those of a `user`, `session` or `client`. Some may repeat."""
        cursor, index = b"0", self._index(kind, name)
        while True:
            cursor, members = await self._db.command("ZSCAN", index, cursor, "COUNT", _PAGE)
            if members:
                yield [line.decode() for line in members[::2]]
            if cursor == b"0":
                return

    async def _read(self, spend: Sequence[OneTime], keys: Sequence[str], now: float) -> list[Any]:
        marks = [self._db.hashed_key("seen", value.name) for value in spend]
        # The margin covers a replica whose clock is behind ours.
        lives = [max(0, math.ceil(value.until - now)) + 30 for value in spend]
        replayed, *rest = await self._db.run(_READ, [*marks, *keys], lives)
        if replayed:
            raise Refusal(spend[replayed - 1].error, "replayed", "This jti was used before.")
        return list(rest)

    def _logout_keys(self, session: str, subject: str) -> list[str]:
        hashed = self._db.hashed_key
        return [hashed("logout:session", session), hashed("logout:user", subject)]

    def _line_keys(self, lines: Sequence[str]) -> list[str]:
        return [self._db.key("line", line) for line in lines]

    def _index(self, kind: str, name: str) -> str:
        return self._db.hashed_key(f"lines:{kind}", name)


def _state(vault: Vault, line: str, fields: list[Any]) -> LineState | None:
    record, current, used, spent, ended, fingerprint = fields
    if record is None:
        return None
    return LineState(
        line=Line.model_validate_json(vault.box(line).open("record", record)),
        current=current.decode(),
        used=int(used),
        spent=int(spent),
        ended=ended and ended.decode(),
        fingerprint=fingerprint.decode(),
    )
