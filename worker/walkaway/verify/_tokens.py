"""The checks of a JWT access token (RFC 9068, 4), less its signature."""

import math
from collections.abc import Mapping
from typing import Any, TypeGuard

from walkaway._oauth.jose import InvalidJwt, Jwt

_LONGEST_TOKEN = 32 * 1024
_MOST_ACTORS = 16
# An issuer whose clock is ahead must not have its newest tokens refused, whatever the leeway.
_EARLY = 60.0


class InvalidToken(ValueError):
    """The message fits an `error_description`, and never quotes the token."""


def read_token(token: str, *, issuer: str, audience: str) -> Jwt:
    """Parse a token that is meant for us and has the claims of RFC 9068, 2.2."""
    if len(token) > _LONGEST_TOKEN:
        raise InvalidToken("The access token is too long.")
    try:
        jwt = Jwt.parse(token)
    except InvalidJwt:
        raise InvalidToken("The access token is not a signed JWT.") from None
    claims = jwt.claims
    if jwt.type == "dh+jwt" or "delegated_aud" in claims:
        raise InvalidToken("A delegation handle is not an access token.")
    if jwt.type != "at+jwt":
        raise InvalidToken("The access token's typ is not at+jwt.")
    if claims.get("iss") != issuer:
        raise InvalidToken("The access token is from another issuer.")
    named = claims.get("aud")
    if audience not in (named if isinstance(named, list) else [named]):
        raise InvalidToken("The access token is for another audience.")
    shapes = {
        **{name: _is_name(claims.get(name)) for name in ("sub", "client_id", "jti")},
        **{name: is_time(claims.get(name)) for name in ("exp", "iat")},
        "nbf": is_time(claims.get("nbf", 0)),
        "scope": isinstance(claims.get("scope", ""), str),
    }
    for name, sound in shapes.items():
        if not sound:
            raise InvalidToken(f"The access token has no usable {name}.")
    return jwt


def check_lifetime(claims: Mapping[str, Any], now: float, leeway: float) -> None:
    if now - leeway >= claims["exp"]:
        raise InvalidToken("The access token has expired.")
    if claims.get("nbf", 0) > now + leeway or claims["iat"] > now + max(leeway, _EARLY):
        raise InvalidToken("The access token is not valid yet.")


def actors(claims: Mapping[str, Any]) -> tuple[str, ...]:
    """The `act` chain, the current actor first (RFC 8693, 4.1)."""
    chain: list[str] = []
    while "act" in claims:
        act = claims["act"]
        if not isinstance(act, dict) or not _is_name(act.get("sub")) or len(chain) == _MOST_ACTORS:
            raise InvalidToken("The access token has no usable act.")
        chain.append(act["sub"])
        claims = act
    return tuple(chain)


def bound_key(claims: Mapping[str, Any]) -> str | None:
    """The thumbprint of the token's DPoP key (RFC 9449, 6.1), or None for a bearer token."""
    if "cnf" not in claims:
        return None
    cnf = claims["cnf"]
    if not isinstance(cnf, dict) or set(cnf) != {"jkt"} or not _is_name(cnf["jkt"]):
        raise InvalidToken("The access token is bound in a way that this API cannot check.")
    return str(cnf["jkt"])


def is_time(value: object) -> TypeGuard[float]:
    return type(value) is int or (type(value) is float and math.isfinite(value))


def _is_name(value: object) -> bool:
    return isinstance(value, str) and value != ""
