"""The last steps of every exchange: sign, commit, audit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pydantic import SecretStr

from walkaway._oauth import names
from walkaway._oauth.scopes import Scope, parse_scope

from ._call import Call
from ._errors import Refusal, malformed
from ._form import Form
from ._records import Issued
from ._store import Change
from ._tokens import ACCESS, HANDLE

_JWT_TYPES = (names.ACCESS_TOKEN, names.JWT)


@dataclass(frozen=True, slots=True)
class Request:
    """The parameters of RFC 8693, 2.1, and of the handle draft, 5.1."""

    subject_token: SecretStr
    is_refresh: bool
    actor_token: SecretStr | None
    targets: tuple[str, ...]
    scope: Scope | None
    token_type: str
    wants_handle: bool

    @classmethod
    def read(cls, form: Form) -> "Request":
        subject_type = form.require("subject_token_type")
        if subject_type not in (*_JWT_TYPES, names.DELEGATION_HANDLE):
            raise malformed("subject_token_type must be access_token, jwt or delegation-handle.")
        actor_token, actor_type = form.get("actor_token"), form.get("actor_token_type")
        if (actor_token is None) != (actor_type is None):
            raise malformed("actor_token and actor_token_type go together.")
        if actor_type not in (None, *_JWT_TYPES):
            raise malformed("actor_token_type must be access_token or jwt.")
        token_type = form.get("requested_token_type") or names.ACCESS_TOKEN
        if token_type not in _JWT_TYPES:
            raise malformed("requested_token_type must be access_token or jwt.")
        return cls(
            subject_token=SecretStr(form.require("subject_token")),
            is_refresh=subject_type == names.DELEGATION_HANDLE,
            actor_token=SecretStr(actor_token) if actor_token else None,
            targets=form.targets(),
            scope=form.scope(),
            token_type=token_type,
            wants_handle=form.flag("request_delegation_handle"),
        )


def sign(
    call: Call,
    request: Request,
    event: str,
    token: dict[str, Any],
    handle: dict[str, Any] | None = None,
    **details: object,
) -> Issued:
    return Issued(
        access_token=SecretStr(call.keys.sign(ACCESS, token)),
        issued_token_type=request.token_type,
        token_type="DPoP" if "cnf" in token else "Bearer",
        scope=token["scope"],
        expires_at=token["exp"],
        handle=SecretStr(call.keys.sign(HANDLE, handle)) if handle else None,
        handle_expires_at=handle["exp"] if handle else 0,
        event=event,
        details={
            "scope": token["scope"],
            "token_jti": token["jti"],
            "handle_jti": handle["jti"] if handle else None,
            **details,
        },
    )


async def commit(call: Call, change: Change, refuse: Callable[[str], Refusal]) -> Issued:
    """What to send: the tokens of `change`, or those that the same request got before."""
    outcome = await call.core.store.commit(call.keys.vault, change, call.now)
    if outcome.refused:
        raise refuse(outcome.refused)
    issued = outcome.repeat or change.issued
    if outcome.repeat is None:
        call.audit(issued.event, **issued.details)
    elif not parse_scope(issued.scope) <= parse_scope(change.issued.scope):
        raise Refusal("invalid_scope", "permission_withdrawn")
    if not outcome.replicated:
        raise Refusal("server_error", "not_replicated")
    if outcome.repeat:
        call.audit("reply.repeated", repeats=issued.event, **issued.details)
    return issued


def within_permissions(scope: Scope, permitted: Scope) -> Scope:
    """Handle draft, 6.2 step 7: the intersection, or `invalid_scope`."""
    if scope.isdisjoint(permitted):
        raise Refusal("invalid_scope", "permission_missing", "The user has none of this scope.")
    return scope & permitted
