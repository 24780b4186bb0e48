"""Who is calling, and whether that is enough for a route."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any

from walkaway._oauth.scopes import format_scope, parse_scope

from ._denial import Challenger
from ._tokens import is_time


@dataclass(frozen=True, slots=True)
class Caller:
    """A verified request's user (`subject`), and the clients that act for them.

    `actors` is the token's `act` chain, the current actor first. It is empty if the user calls.
    """

    subject: str
    actors: tuple[str, ...]
    client_id: str
    scopes: frozenset[str]
    claims: Mapping[str, Any] = field(repr=False)
    _challenger: Challenger = field(repr=False)

    @property
    def actor(self) -> str | None:
        """The current actor: the only one to base a decision on (RFC 8693, 4.1)."""
        return self.actors[0] if self.actors else None

    @property
    def response_headers(self) -> dict[str, str]:
        """Add these to the reply, so that the client learns a new nonce without a refusal."""
        return self._challenger.headers

    def require(
        self, scope: str = "", *, acr_values: str = "", max_age: float | timedelta | None = None
    ) -> None:
        """Raise AccessDenied unless the token is enough.

        It must have all of `scope`, and its user must have signed in with one of `acr_values`
        (both space-separated), at most `max_age` seconds ago.
        """
        needed = parse_scope(scope)
        if not needed <= self.scopes:
            raise self._challenger.deny(
                "insufficient_scope",
                f"The access token lacks the scope {format_scope(needed - self.scopes)}.",
                scope=format_scope(needed),
            )
        # The challenge names every demand, so that one new sign-in meets them all.
        demands: dict[str, str] = {}
        met = True
        if accepted := acr_values.split():
            demands["acr_values"] = " ".join(accepted)
            met = self.claims.get("acr") in accepted
        if max_age is not None:
            seconds = max_age.total_seconds() if isinstance(max_age, timedelta) else max_age
            demands["max_age"] = str(int(seconds))
            signed_in = self.claims.get("auth_time")
            met = met and is_time(signed_in) and signed_in >= time.time() - seconds
        if not met:
            raise self._challenger.deny(
                "insufficient_user_authentication",
                "This needs a stronger or more recent sign-in.",
                **demands,
            )
