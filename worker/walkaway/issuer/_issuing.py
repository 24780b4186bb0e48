"""The steps that every way of issuing shares: read, find the rule, sign, commit, audit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pydantic import SecretStr

from walkaway._oauth import grants, names
from walkaway._oauth.scopes import Scope, parse_scope

from ._call import Call
from ._decisions import rule_for
from ._errors import Refusal, malformed
from ._form import Form
from ._policy import Mode, Rule
from ._records import Issued
from ._store import Change
from ._tokens import ACCESS, HANDLE, REFRESH

_JWT_TYPES = (names.ACCESS_TOKEN, names.JWT)


@dataclass(frozen=True, slots=True)
class Request:
    """The parameters of RFC 8693, 2.1, and of the handle draft, 5.1."""

    subject_token: SecretStr
    presents: str | None
    """In a refresh, the `typ` that the subject token must have."""
    actor_token: SecretStr | None
    targets: tuple[str, ...]
    scope: Scope | None
    token_type: str
    wants: Mode | None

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
        if token_type not in (*_JWT_TYPES, grants.TOKEN_TYPE):
            raise malformed(
                "requested_token_type must be access_token, jwt or grant. For a refresh token, "
                "send request_refresh_token=true."
            )
        is_refresh, wants = subject_type == names.DELEGATION_HANDLE, _wanted(form, token_type)
        if is_refresh and wants not in (None, "handle"):
            raise malformed("A handle is exchanged for a handle, not a refresh token or a grant.")
        return cls(
            subject_token=SecretStr(form.require("subject_token")),
            presents=HANDLE if is_refresh else None,
            actor_token=SecretStr(actor_token) if actor_token else None,
            targets=form.targets(),
            scope=form.scope(),
            token_type=token_type,
            wants=wants,
        )

    @classmethod
    def read_refresh(cls, form: Form) -> "Request":
        """RFC 6749, 6: a handle's refresh in other words, which always asks for a successor."""
        return cls(
            subject_token=SecretStr(form.require("refresh_token")),
            presents=REFRESH,
            actor_token=None,
            targets=form.targets(),
            scope=form.scope(),
            token_type="",
            wants="refresh_token",
        )


def _wanted(form: Form, token_type: str) -> Mode | None:
    handle, refresh = form.flag("request_delegation_handle"), form.flag("request_refresh_token")
    grant = token_type == grants.TOKEN_TYPE
    if handle + refresh + grant > 1:
        raise malformed("Ask for only one of a delegation handle, a refresh token and a grant.")
    return "handle" if handle else "refresh_token" if refresh else "grant" if grant else None


def sign(
    call: Call,
    request: Request,
    event: str,
    token: dict[str, Any],
    handle: dict[str, Any] | None = None,
    **details: object,
) -> Issued:
    kind, name, members = HANDLE, "delegation_handle", {}
    if handle and request.wants == "refresh_token":
        # Its client treats it as opaque, so the reply says what a handle's claim would.
        kind, name = REFRESH, "refresh_token"
        members = {"refreshes_remaining": handle["refreshes_remaining"]}
    return Issued(
        access_token=SecretStr(call.keys.sign(ACCESS, token)),
        issued_token_type=request.token_type,
        token_type="DPoP" if "cnf" in token else "Bearer",
        scope=token["scope"],
        expires_at=token["exp"],
        handle=SecretStr(call.keys.sign(kind, handle)) if handle else None,
        handle_expires_at=handle["exp"] if handle else 0,
        handle_name=name,
        members=members,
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


def find_rule(call: Call, targets: tuple[str, ...]) -> tuple[tuple[str, ...], Rule]:
    """A client with one rule need not name its target."""
    if not targets:
        targets = tuple(name for actor, name in call.policy.rules if actor == call.client_id)
        if len(targets) != 1:
            raise Refusal("invalid_target", "target_missing", "Name a resource or an audience.")
    rule = rule_for(call.policy, call.client_id, targets)
    if rule is None:
        description = "The policy has no rule for this client and this resource or audience."
        raise Refusal("invalid_target", "no_rule", description)
    return targets, rule


def within_rule(asked: Scope | None, rule: Rule) -> Scope:
    if asked and not asked <= rule.scopes:
        description = "The scope is wider than the policy's rule for this client and audience."
        raise Refusal("invalid_scope", "scope_not_allowed", description)
    return asked or rule.scopes


def within_permissions(scope: Scope, permitted: Scope) -> Scope:
    """Handle draft, 6.2 step 7: the intersection, or `invalid_scope`."""
    if scope.isdisjoint(permitted):
        raise Refusal("invalid_scope", "permission_missing", "The user has none of this scope.")
    return scope & permitted
