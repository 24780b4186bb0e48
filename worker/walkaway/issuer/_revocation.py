"""Ending things: RFC 7009, back-channel logout, and an administrator's word (handle draft, 8)."""

import math
import time
from collections.abc import Sequence

from walkaway._base.redis_link import Unanswered
from walkaway._oauth.jose import InvalidJwt, Jwt

from . import _tokens as tokens
from . import _upstream as upstreams
from ._call import Call
from ._claims import LEEWAY, Claims, audiences, is_early, moment, text
from ._clients import authenticate
from ._core import Core
from ._errors import Refusal
from ._grants import find_grant
from ._policy import Upstream
from ._records import Line, LineInfo, LineState

_LOGOUT_EVENT = "http://schemas.openid.net/event/backchannel-logout"
_LOGOUTS_KEPT = 7 * 86400
_FOR_EVER = 1e12
_OLDEST_LOGOUT_TOKEN = 600


async def revocation_endpoint(call: Call) -> None:
    """`token_type_hint` is not needed: every token says what it is."""
    authenticate(call, allow_public=True)
    await call.spend()
    token = call.form.require("token")
    claims: Claims
    if jwt := tokens.read_own(token, call.core.url, call.keys):
        claims = jwt.claims
        owner = claims["azp" if jwt.type in (tokens.HANDLE, tokens.REFRESH) else "client_id"]
    elif line := await find_grant(call, token, None):
        claims, owner = {"lineage": line.lineage}, line.actor
    else:
        return  # RFC 7009, 2.2
    if owner != call.client_id:
        description = "The token was issued to another client."
        raise Refusal("unauthorized_client", "wrong_client", description)
    if "lineage" in claims:
        await end_lines(call.core, claims["lineage"][-1:], "revoked", by=call.client_id)
    else:
        await end_session(call.core, claims["sid"], by=call.client_id)


async def logout_endpoint(call: Call) -> None:
    """OpenID Connect Back-Channel Logout 1.0, 2.6.

    It ends sign-ins up to the token's `iat` and no later one, so a replay changes nothing.
    """
    upstream, claims = await _read_logout_token(call)
    core, by, up_to = call.core, upstream.issuer, claims["iat"]
    sid, sub = text(claims, "sid"), text(claims, "sub")
    if sid:
        await end_session(core, upstreams.session_id(upstream, sid=sid), by=by)
    if sid and sub:
        # The provider's access tokens may have no `sid`, though its logout tokens do.
        unnamed = upstreams.session_id(upstream, sid=None, sub=sub)
        await end_session(core, unnamed, by=by, up_to=up_to)
    elif sub:
        await end_user(core, upstream.subject_prefix + sub, by=by, up_to=up_to)


async def end_session(core: Core, session: str, *, by: str, up_to: float | None = None) -> int:
    shared = session.startswith(upstreams.BY_USER)
    await _log_out(core, "session", session, up_to or (time.time() if shared else _FOR_EVER))
    core.audit("session.ended", session=session, by=by)
    return await end_indexed(core, "session", session, "session_ended", by=by, up_to=up_to)


async def end_user(core: Core, subject: str, *, by: str, up_to: float | None = None) -> int:
    await _log_out(core, "user", subject, up_to or time.time())
    core.audit("session.ended", subject=subject, by=by)
    return await end_indexed(core, "user", subject, "session_ended", by=by, up_to=up_to)


async def end_indexed(
    core: Core, kind: str, name: str, reason: str, *, by: str, up_to: float | None = None
) -> int:
    count = 0
    async for page in core.store.pages(kind, name):
        count += await end_lines(core, page, reason, by=by, up_to=up_to)
    return count


async def end_lines(
    core: Core, ids: Sequence[str], reason: str, *, by: str, up_to: float | None = None
) -> int:
    lines = {id: state.line for id, state in (await _readable(core, ids)).items()}
    if up_to is not None:
        ids = [id for id in ids if id not in lines or lines[id].session.signed_in_at <= up_to]
    ended, replicated = await core.store.end(ids, reason)
    for id in ended:
        about = lines[id].about() if id in lines else {"line": id}
        core.audit("line.revoked", **about, reason=reason, by=by)
    if not replicated:
        raise Unanswered("Too few Redis replicas confirmed the revocation. Send it again.")
    return len(ended)


async def list_lines(core: Core) -> list[LineInfo]:
    states: dict[str, LineState] = {}
    async for page in core.store.pages("all"):
        states |= await _readable(core, page)

    def ending(line: Line) -> str | None:
        reasons = (states[id].ended if id in states else "line_unknown" for id in line.lineage)
        return next(filter(None, reasons), None)

    def is_outstanding(state: LineState) -> bool:
        unused = bool(state.current) or state.line.mode == "grant"
        return unused and now < (state.line.handles_until or 0)

    now = time.time()
    return [
        LineInfo(
            id=line.id,
            subject=line.session.subject,
            actor=line.actor,
            session=line.session.id,
            audiences=line.audiences,
            refreshes_used=state.used,
            expires_at=line.handles_until or line.ends_at,
            mode=line.mode,
            live=is_outstanding(state) and not ending(line),
            ended=ending(line),
        )
        for state, line in ((state, state.line) for state in states.values())
    ]


async def _readable(core: Core, ids: Sequence[str]) -> dict[str, LineState]:
    return await core.store.readable(core.keys(time.time()).vault, ids)


async def _log_out(core: Core, kind: str, name: str, up_to: float) -> None:
    keep_for = max(_LOGOUTS_KEPT, core.policy.document.session_max_age_seconds + LEEWAY)
    await core.store.log_out(kind, name, up_to=up_to, keep_for=keep_for)


async def _read_logout_token(call: Call) -> tuple[Upstream, Claims]:
    def refuse(fault: str) -> Refusal:
        return Refusal("invalid_request", "logout_token_invalid", f"The logout token {fault}.")

    try:
        jwt = Jwt.parse(call.form.require("logout_token"))
    except InvalidJwt:
        raise refuse("is not a signed JWT") from None
    claims, upstream = jwt.claims, call.policy.upstream(jwt.claims.get("iss"))
    if upstream is None or not await upstreams.is_signed(call, upstream, jwt):
        raise refuse("is not signed by a provider that the policy trusts")
    if set(audiences(claims)).isdisjoint(upstream.logout_audiences):
        raise refuse("has an aud that is not in the policy's logout_audiences")
    events = claims.get("events")
    is_logout = isinstance(events, dict) and isinstance(events.get(_LOGOUT_EVENT), dict)
    if not is_logout or "nonce" in claims or jwt.type not in ("", "jwt", "logout+jwt"):
        raise refuse("is some other kind of token")
    # `exp` came with an erratum, and some providers still leave it out.
    issued_at = moment(claims, "iat") or -math.inf
    expiry = moment(claims, "exp") if "exp" in claims else issued_at + _OLDEST_LOGOUT_TOKEN
    if issued_at < 0 or is_early(claims, call.now) or call.now >= (expiry or 0) + LEEWAY:
        raise refuse("has no iat, has expired, or is not valid yet")
    names = (text(claims, "sid") or "") + (text(claims, "sub") or "")
    if not names or not names.isprintable():
        raise refuse("has no usable sid or sub")
    return upstream, claims
