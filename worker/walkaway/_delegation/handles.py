"""The requests and replies of draft-zhu-oauth-async-delegation-00."""

from pydantic import SecretStr

from walkaway._oauth import names
from walkaway._oauth.jose import peek
from walkaway._oauth.replies import Granted, as_number
from walkaway._oauth.scopes import Scope, format_scope

from .lifetimes import expiry
from .records import Delegation, Resource


def exchange(token: str, token_type: str, target: Resource, scope: Scope) -> dict[str, str]:
    """A plain token exchange (RFC 8693, 2.1)."""
    return {
        "grant_type": names.TOKEN_EXCHANGE,
        "subject_token": token,
        "subject_token_type": token_type,
        **({"audience": target.audience} if target.audience else {"resource": target.url}),
        "scope": format_scope(scope),
    }


def opening(user_token: str, target: Resource, scope: Scope) -> dict[str, str]:
    """Section 5.1."""
    form = exchange(user_token, names.ACCESS_TOKEN, target, scope)
    return {**form, "request_delegation_handle": "true"}


def refresh(handle: SecretStr, target: Resource, scope: Scope) -> dict[str, str]:
    """Section 6.1."""
    form = exchange(handle.get_secret_value(), names.DELEGATION_HANDLE, target, scope)
    return {**form, "request_delegation_handle": "true"}


def revocation(handle: SecretStr) -> dict[str, str]:
    """Section 8.1."""
    return {"token": handle.get_secret_value(), "token_type_hint": "delegation_handle"}


def with_handle_from(reply: Granted, delegation: Delegation) -> Delegation:
    """Sections 5.2 and 6.3. The claims only schedule; with no new handle, the old one is spent."""
    handle = reply.fields.credential("delegation_handle")
    claims = peek(handle or "")
    expires_at = expiry(reply, reply.fields.number("delegation_handle_expires_in"), claims)
    remaining = as_number(claims.get("refreshes_remaining"))
    if handle is None:
        remaining = 0
    return delegation.model_copy(
        update={
            "handle": None if handle is None else SecretStr(handle),
            "expires_at": delegation.expires_at if expires_at is None else expires_at,
            "refreshes_remaining": None if remaining is None else max(int(remaining), 0),
        }
    )
