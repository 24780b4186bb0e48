"""Signed JWTs, through one joserfc registry with an allow-list."""

import base64
import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from joserfc import jws
from joserfc.errors import JoseError
from joserfc.jwk import ECKey, OKPKey, RSAKey

AsymmetricKey = ECKey | RSAKey | OKPKey

ALGORITHMS = (
    *("ES256", "ES384", "ES512"),
    *("PS256", "PS384", "PS512"),
    *("RS256", "RS384", "RS512"),
    "Ed25519",
)


class _Registry(jws.JWSRegistry):
    # The default of 512 bytes refuses a proof with an RSA key, and any x5c.
    max_header_length = 16 * 1024
    max_signature_length = 2048


REGISTRY = _Registry(algorithms=ALGORITHMS, strict_check_header=False)

# joserfc lets these escape for input of the wrong shape.
_MALFORMED = (JoseError, ValueError, TypeError, KeyError, AttributeError, RecursionError)


class InvalidJwt(ValueError):
    """Not a signed JWT. The message never quotes the input."""


def b64url(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def sha256_b64url(text: str) -> str:
    """The hash of `ath` (RFC 9449, 4.2) and of PKCE (RFC 7636, 4.2)."""
    return b64url(hashlib.sha256(text.encode(errors="surrogatepass")).digest())


@dataclass(frozen=True, slots=True)
class Jwt:
    """A parsed JWT. Nothing in it can be trusted until `signed_by` says so."""

    header: Mapping[str, Any]
    claims: Mapping[str, Any]
    _signature: jws.CompactSignature = field(repr=False)

    @classmethod
    def parse(cls, text: str) -> "Jwt":
        try:
            signature = jws.extract_compact(text.encode("ascii"), registry=REGISTRY)
            header, claims = signature.headers(), json.loads(signature.payload)
        except _MALFORMED:
            raise InvalidJwt("not a signed JWT") from None
        if not isinstance(header, dict) or not isinstance(claims, dict) or "crit" in header:
            raise InvalidJwt("not a signed JWT")
        return cls(header, claims, signature)

    @property
    def type(self) -> str:
        """`typ`, in the form in which it is compared (RFC 7515, 4.1.9)."""
        return str(self.header.get("typ", "")).lower().removeprefix("application/")

    def signed_by(self, key: AsymmetricKey) -> bool:
        try:
            return jws.validate_compact(self._signature, key, registry=REGISTRY)
        except _MALFORMED:
            return False


def peek(token: str) -> Mapping[str, Any]:
    """A token's claims, unverified, or none if it is opaque."""
    try:
        return Jwt.parse(token).claims
    except InvalidJwt:
        return {}
