"""Judging the reply to a first exchange, while the user is still there to be told."""

from walkaway._base.errors import DelegationRefused
from walkaway._oauth.jose import peek
from walkaway._oauth.replies import Granted, Refused
from walkaway._oauth.scopes import Scope, format_scope, parse_scope

from .endings import USER_REQUIRED
from .modes import MODES
from .records import Delegation, Token
from .weakenings import UnfitToken, not_opted_in

_NEW_TOKEN = "Pass a current access token that this issuer accepts, from a user who is signed in."
_ADVICE = {
    "invalid_request": _NEW_TOKEN,
    "invalid_grant": _NEW_TOKEN,
    "invalid_client": "Check WALKAWAY_CLIENT_ID, and that the issuer has WALKAWAY_CLIENT_KEY's "
    "public key.",
    "unauthorized_client": "Check that the issuer's policy lets this client use WALKAWAY_MODE.",
    "invalid_scope": "Check the job's scopes against the user's permissions and the policy.",
    "invalid_target": "Check WALKAWAY_RESOURCES against the issuer's policy.",
    **dict.fromkeys(USER_REQUIRED, "Have the user sign in again, more strongly."),
}
_WITHHELD = {
    "handle": "no delegation handle, so the job could not outlive it. Allow handles for this "
    "client and resource in its policy.",
    "refresh_token": "no refresh token, so the job could not outlive it. Allow refresh tokens "
    "from a token exchange for this client there, and check WALKAWAY_PROVIDER.",
}


def refused(blank: Delegation, refusal: Refused) -> DelegationRefused:
    advice = _ADVICE.get(refusal.error, "The issuer's log has the reason.")
    return DelegationRefused(
        f"{blank.issuer} refused to exchange the user's token for {_wanted(blank)} "
        f"({refusal.reason!r}). {advice}"
    )


def default_scope(reply: Granted) -> Scope:
    claimed = peek(reply.fields.credential("access_token") or "").get("scope")
    return reply.fields.scope() or parse_scope(claimed if isinstance(claimed, str) else "")


def first_token(reply: Granted, delegation: Delegation) -> Token:
    """Raises DelegationRefused."""
    issuer, wanted = delegation.issuer, _wanted(delegation)
    try:
        token = MODES[delegation.mode].token(reply, delegation.scope, delegation)
    except UnfitToken as error:
        raise DelegationRefused(str(error)) from None
    if missing := delegation.scope - token.scope:
        raise DelegationRefused(
            f"{issuer} did not grant {format_scope(missing)!r} of {wanted}. "
            + _ADVICE["invalid_scope"]
        )
    if delegation.handle is None:
        raise DelegationRefused(
            f"{issuer} issued a token for {wanted}, but {_WITHHELD[delegation.mode]}"
        )
    return token


def subject_in(delegation: Delegation, token: Token) -> str | None:
    """The user, as the issuer names them. Its reply came over TLS, so it needs no signature."""
    opaque = delegation.mode == "refresh_token"  # RFC 6749, 1.5
    in_handle = None if opaque else _name(peek(delegation.credential).get("sub"))
    return in_handle or _name(peek(token.value.get_secret_value()).get("sub"))


def as_described(
    reply: Granted | Refused, delegation: Delegation, token: Token
) -> tuple[Token, str]:
    """Learn from an introspection what an opaque token does not show. Raises DelegationRefused."""
    active = isinstance(reply, Granted) and reply.fields.verdict("active")
    if not active or not (subject := _name(reply.fields.member("sub"))):
        why = f" ({reply.reason!r})" if isinstance(reply, Refused) else ""
        raise DelegationRefused(
            f"{delegation.issuer} named no user, in its token or by introspection{why}. Have it "
            "issue JWT access tokens with `sub`, or let this client introspect its own tokens."
        )
    if isinstance(reply.fields.member("act"), dict):
        return token, subject
    if "no_actor" not in delegation.terms.weakenings:
        raise DelegationRefused(str(not_opted_in(delegation.issuer, ["no_actor"])))
    return token.model_copy(update={"weakenings": token.weakenings | {"no_actor"}}), subject


def _name(claim: object) -> str | None:
    if not isinstance(claim, str) or not claim:
        return None
    return claim.encode(errors="backslashreplace").decode()


def _wanted(delegation: Delegation) -> str:
    return f"{format_scope(delegation.scope)!r} at {delegation.resource!r}"
