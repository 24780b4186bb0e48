"""The OAuth actor: this deployment's identity, and the four things that it asks the issuer."""

import hashlib
import hmac
import secrets
from collections.abc import Sequence
from typing import Literal
from urllib.parse import urlencode

from walkaway._base.errors import ConfigError, DelegationRefused, Unavailable
from walkaway._oauth import names
from walkaway._oauth.client import AuthorizationServer, Form
from walkaway._oauth.dpop import Prover
from walkaway._oauth.jose import peek
from walkaway._oauth.keys import SigningKey
from walkaway._oauth.replies import Granted, Refused, Reply
from walkaway._oauth.scopes import Scope, format_scope

from . import handles
from .endings import USER_REQUIRED
from .lifetimes import UnfitToken, read_token
from .records import Delegation, Holding, Intent, Resource, Token

Narrowing = Literal["auto", "refresh", "exchange"]

_NEW_TOKEN = "Pass a current access token that this issuer accepts, from a user who is signed in."
_ADVICE = {
    "invalid_request": _NEW_TOKEN,
    "invalid_grant": _NEW_TOKEN,
    "invalid_client": "Check WALKAWAY_CLIENT_ID, and that the issuer has WALKAWAY_CLIENT_KEY's "
    "public key.",
    "invalid_scope": "Check the job's scopes against the user's permissions and the policy.",
    "invalid_target": "Check WALKAWAY_RESOURCES against the issuer's policy.",
    **dict.fromkeys(USER_REQUIRED, "Have the user sign in again, more strongly."),
}


class Actor:
    def __init__(
        self,
        server: AuthorizationServer,
        client_id: str,
        dpop_keys: Sequence[SigningKey],
        narrowing: Narrowing,
    ) -> None:
        self.server = server
        self._client_id = client_id
        self._provers = {key.thumbprint: Prover(key) for key in dpop_keys}
        self._narrowing = narrowing

    def prover(self, delegation: Delegation) -> Prover:
        """Raises ConfigError if this process cannot act on `delegation`."""
        self._require_own(delegation)
        if delegation.dpop_key not in self._provers:
            raise ConfigError(
                f"The delegation is bound to the DPoP key {delegation.dpop_key}, which this "
                "worker lacks. Add that key to WALKAWAY_DPOP_KEYS."
            )
        return self._provers[delegation.dpop_key]

    def narrows_by_exchange(self, delegation: Delegation) -> bool:
        if self._narrowing == "auto":
            return delegation.downscoping == "offered"
        return self._narrowing == "exchange" and delegation.downscoping != "refused"

    async def delegate(
        self,
        user_token: str,
        resource: str,
        target: Resource,
        scope: Scope,
        issued: list[Delegation],
    ) -> tuple[Holding, str]:
        """Exchange the user's token, for a holding and the subject.

        A delegation goes into `issued` before it is judged, so that the caller can revoke it.
        """
        issuer = self.server.issuer
        try:
            metadata = await self.server.metadata()
        except Unavailable as error:
            raise _unavailable(issuer, str(error)) from None
        prover = next(iter(self._provers.values()))
        blank = Delegation(
            id=secrets.token_hex(16),
            issuer=issuer,
            client_id=self._client_id,
            resource=resource,
            target=target,
            scope=scope,
            dpop_key=prover.thumbprint,
            downscoping="offered"
            if metadata.offers(names.DOWNSCOPING_SUPPORTED)
            else "not_offered",
        )
        reply = await self.server.post(
            "token_endpoint",
            handles.opening(user_token, target, scope),
            prover=prover,
            idempotency_key=blank.id,
            persist=True,
            expect="access_token",
        )
        wanted = f"{format_scope(scope)!r} at {resource!r}"
        if isinstance(reply, Refused):
            advice = _ADVICE.get(reply.error, "The issuer's log has the reason.")
            raise DelegationRefused(
                f"{issuer} refused to exchange the user's token for {wanted} "
                f"({reply.reason!r}). {advice}"
            )
        if not isinstance(reply, Granted):
            raise _unavailable(issuer, reply.reason)
        delegation = handles.with_handle_from(reply, blank)
        issued.append(delegation)
        token = _first_token(reply, delegation, wanted)
        return Holding(delegation=delegation, tokens=(token,)), _subject(delegation, token)

    async def refresh(self, delegation: Delegation, intent: Intent) -> Reply:
        form = {name: value.get_secret_value() for name, value in intent.request.items()}
        return await self._ask(delegation, form, _idempotency_key(delegation, form))

    async def narrow(self, delegation: Delegation, parent: Token, scope: Scope) -> Reply:
        token = parent.value.get_secret_value()
        form = handles.exchange(token, names.ACCESS_TOKEN, delegation.target, scope)
        return await self._ask(delegation, form, None)

    async def revoke(self, delegation: Delegation) -> str | None:
        """Revoke the handle (RFC 7009). Returns why to try again later, or None when done."""
        if delegation.handle is None:
            return None
        try:
            self._require_own(delegation)
            if "revocation_endpoint" not in (await self.server.metadata()).members:
                return None
            form = handles.revocation(delegation.handle)
            reply = await self.server.post("revocation_endpoint", form)
        except (ConfigError, Unavailable) as error:
            return str(error)
        if isinstance(reply, Refused) and reply.error in (
            "unsupported_token_type",
            "invalid_grant",
        ):
            return None
        return None if isinstance(reply, Granted) else reply.reason

    async def _ask(self, delegation: Delegation, form: Form, idempotency_key: str | None) -> Reply:
        try:
            return await self.server.post(
                "token_endpoint",
                form,
                prover=self.prover(delegation),
                idempotency_key=idempotency_key,
                expect="access_token",
            )
        except ConfigError as error:
            return Refused("misconfigured", str(error))

    def _require_own(self, delegation: Delegation) -> None:
        """A handle must never go to another issuer, and another client would only spoil it."""
        if (delegation.issuer, delegation.client_id) != (self.server.issuer, self._client_id):
            raise ConfigError(
                f"The delegation is from {delegation.issuer} to the client "
                f"{delegation.client_id!r}. Check WALKAWAY_ISSUER and WALKAWAY_CLIENT_ID."
            )


def _first_token(reply: Granted, delegation: Delegation, wanted: str) -> Token:
    try:
        token = read_token(reply, delegation.scope, delegation)
    except UnfitToken as error:
        raise DelegationRefused(str(error)) from None
    if missing := delegation.scope - token.scope:
        raise DelegationRefused(
            f"{delegation.issuer} did not grant {format_scope(missing)!r} of {wanted}. "
            + _ADVICE["invalid_scope"]
        )
    if delegation.handle is None:
        raise DelegationRefused(
            f"{delegation.issuer} issued a token for {wanted}, but no delegation handle, so the "
            "job could not outlive it. Allow handles for this client and resource in its policy."
        )
    return token


def _subject(delegation: Delegation, token: Token) -> str:
    """The user, as the issuer names them. Its reply came over TLS, so it needs no signature."""
    for credential in (delegation.handle, token.value):
        subject = peek(credential.get_secret_value()).get("sub") if credential else None
        if isinstance(subject, str) and subject:
            return subject.encode(errors="backslashreplace").decode()
    raise DelegationRefused(
        f"{delegation.issuer} named no user: its handle has no `sub` (handle draft, 4.2)."
    )


def _idempotency_key(delegation: Delegation, form: Form) -> str:
    """Derived and not stored, so that it outlives a lost intent."""
    handle = delegation.handle.get_secret_value() if delegation.handle else ""
    request = urlencode(sorted(form.items()))
    return hmac.new(handle.encode(), request.encode(), hashlib.sha256).hexdigest()


def _unavailable(issuer: str, reason: str) -> Unavailable:
    return Unavailable(
        f"The issuer {issuer} is unavailable: {reason.rstrip('.')}. Check WALKAWAY_ISSUER and "
        "that the server is running, then try again."
    )
