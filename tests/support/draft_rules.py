"""The decisions of `draft_server`. Bare section numbers are those of the handle draft."""

import base64
import collections
import hashlib
import json
import secrets
import time
from dataclasses import dataclass, field

import jwt
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec
from jwt.algorithms import ECAlgorithm

CLIENT_ID = "https://actor.example/"
EXCHANGE = "urn:ietf:params:oauth:grant-type:token-exchange"
TOKEN_TYPE = "urn:ietf:params:oauth:token-type:"
ALGORITHMS = ["ES256", "PS256", "RS256"]
CLOCK_TOLERANCE = 20
# PyJWT reads the real clock, and this server's may be skewed.
OWN_CLOCK = {"verify_exp": False, "verify_iat": False, "verify_nbf": False}


class Refusal(Exception):
    def __init__(self, error, reason, status=400):
        super().__init__(reason)
        self.error, self.reason, self.status = error, reason, status


def need(condition, error, reason):
    if not condition:
        raise Refusal(error, reason)


def new_key():
    return ec.generate_private_key(ec.SECP256R1())


def pem(key=None):
    formats = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    return (key or new_key()).private_bytes(*formats, serialization.NoEncryption()).decode()


def digest(text):
    return base64.urlsafe_b64encode(hashlib.sha256(text.encode()).digest()).decode().rstrip("=")


def thumbprint(jwk):
    """RFC 7638."""
    names = {"EC": ("crv", "kty", "x", "y"), "RSA": ("e", "kty", "n")}.get(jwk["kty"])
    members = {name: jwk[name] for name in names or ("crv", "kty", "x")}
    return digest(json.dumps(members, separators=(",", ":")))


class Nonces:
    """A new one each second. The one before it still works."""

    def __init__(self):
        self._recent = collections.deque([secrets.token_urlsafe()], maxlen=2)
        self._since = time.monotonic()

    def current(self):
        if time.monotonic() > self._since + 1:
            self._recent.append(secrets.token_urlsafe())
            self._since = time.monotonic()
        return self._recent[-1]

    def __contains__(self, nonce):
        return nonce in self._recent


@dataclass
class Authority:
    token_lifetime: int = 300
    handle_lifetime: int = 8 * 3600
    max_refreshes: int = 100
    scopes: str = "documents:read comments:write"  # what policy allows
    permissions: dict = field(default_factory=dict)  # subject -> scopes, where a user has fewer
    issue_handles: bool = True
    shrink_scope: bool = False  # a new handle keeps only the scope last asked for (6.2, step 9)
    client_revoked: bool = False
    clock_skew: float = 0.0  # seconds by which the server and the API are ahead
    client_key: object = field(default_factory=new_key)  # replace it to cause invalid_client

    def __post_init__(self):
        self.issuer = self.api_url = None
        self.secrets = []
        self._key = new_key()
        self._used = set()
        self._sessions = {}
        self._handles = {}
        self._refreshes = collections.Counter()

    def now(self):
        return time.time() + self.clock_skew

    def user_token(self, subject, lifetime=300):
        sid = secrets.token_hex(8)
        self._sessions[sid] = subject
        claims = {"sub": subject, "aud": CLIENT_ID, "sid": sid, "exp": int(self.now() + lifetime)}
        return self._sign("at+jwt", claims)[0]

    def end_session(self, subject):
        self._sessions = {sid: user for sid, user in self._sessions.items() if user != subject}

    def revoke_handles(self, subject):
        for claims in self.live_handles(subject):
            del self._handles[claims["jti"]]

    def live_handles(self, subject=None):
        """The claims of the handles that are neither used, revoked nor expired."""
        unexpired = (claims for claims in self._handles.values() if claims["exp"] > self.now())
        return [claims for claims in unexpired if subject in (None, claims["sub"])]

    def refreshes(self, subject=None):
        return self._refreshes[subject] if subject else self._refreshes.total()

    def metadata(self):
        return {
            "issuer": self.issuer,
            "token_endpoint": f"{self.issuer}/token",
            "revocation_endpoint": f"{self.issuer}/revoke",
            "jwks_uri": f"{self.issuer}/jwks",
            "grant_types_supported": [EXCHANGE],
            "token_endpoint_auth_methods_supported": ["private_key_jwt"],
            "dpop_signing_alg_values_supported": ALGORITHMS,
        }

    def jwks(self):
        return {"keys": [{**ECAlgorithm.to_jwk(self._key.public_key(), as_dict=True), "kid": "1"}]}

    def check_client(self, form, endpoint):
        """RFC 7523, 3."""
        error, kind = "invalid_client", "urn:ietf:params:oauth:client-assertion-type:jwt-bearer"
        need(form.get("client_assertion_type") == kind, error, "no assertion")
        try:
            claims = jwt.decode(
                form.get("client_assertion", ""),
                self.client_key.public_key(),
                ["ES256"],
                audience=[self.issuer, endpoint],
                issuer=CLIENT_ID,
                options={**OWN_CLOCK, "require": ["exp", "iat", "jti", "sub"]},
            )
        except jwt.PyJWTError as problem:
            raise Refusal(error, f"assertion: {problem}") from None
        need(claims["sub"] == form.get("client_id", CLIENT_ID) == CLIENT_ID, error, "wrong client")
        need(self.now() < claims["exp"] <= self.now() + 300, error, "the assertion's exp")
        need(claims["iat"] <= self.now() + CLOCK_TOLERANCE, error, "the assertion's iat")
        self._use_once(claims["jti"], error)

    def check_proof(self, proofs, method, url, nonces, token):
        """RFC 9449, 4.3. Returns the key's thumbprint."""
        error = "invalid_dpop_proof"
        need(len(proofs) == 1, error, "not exactly one proof")
        try:
            header = jwt.get_unverified_header(proofs[0])
            key = jwt.PyJWK(header["jwk"], header["alg"]).key
            options = {**OWN_CLOCK, "require": ["jti", "htm", "htu", "iat"]}
            claims = jwt.decode(proofs[0], key, ALGORITHMS, options=options)
        except (jwt.PyJWTError, KeyError, TypeError) as problem:
            raise Refusal(error, f"proof: {problem}") from None
        need(header.get("typ") == "dpop+jwt" and "d" not in header["jwk"], error, "proof's header")
        need((claims["htm"], claims["htu"]) == (method, url), error, "htm or htu")
        need(abs(claims["iat"] - self.now()) <= CLOCK_TOLERANCE, error, "the proof's iat")
        need(claims.get("ath") == (token and digest(token)), error, "ath")
        self._use_once(claims["jti"], error)
        need(claims.get("nonce") in nonces, "use_dpop_nonce", "no fresh nonce")
        return thumbprint(header["jwk"])

    def check_access(self, token, key):
        claims = self._open(token, "at+jwt", self.api_url, "invalid_token")
        need(claims["cnf"]["jkt"] == key, "invalid_token", "bound to another key")
        return claims

    def serve_api(self, method, claims):
        needed = "documents:read" if method == "GET" else "comments:write"
        need(needed in claims["scope"].split(), "insufficient_scope", f"needs {needed}")
        actor = claims["act"]["sub"]
        return {"subject": claims["sub"], "actor": actor, "scope": claims["scope"], "items": []}

    def exchange(self, form, key):
        """5.3. A chained token is for the API, so it is no subject token here."""
        need(form.get("grant_type") == EXCHANGE, "unsupported_grant_type", "grant_type")
        need(not self.client_revoked, "invalid_client", "the client is revoked")
        types = (f"{TOKEN_TYPE}access_token", f"{TOKEN_TYPE}jwt")
        need(form.get("subject_token_type") in types, "invalid_request", "subject_token_type")
        user = self._open(form.get("subject_token", ""), "at+jwt", CLIENT_ID, "invalid_request")
        need(user["sid"] in self._sessions, "invalid_request", "the session has ended")
        scope = self._permitted(user["sub"], self._asked(form, self.scopes))
        handle = {
            "sub": user["sub"],
            "sid": user["sid"],
            "aud": CLIENT_ID,
            "azp": CLIENT_ID,
            "act": {"sub": CLIENT_ID},
            "cnf": {"jkt": key},
            "delegated_aud": self.api_url,
            "scope": scope,
            "refreshes_remaining": self.max_refreshes,
            "exp": int(self.now()) + self.handle_lifetime,
        }
        return self._grant(form, handle, scope)

    def refresh(self, form, key):
        """6.2, in its order."""
        error = "invalid_grant"
        need(form.get("grant_type") == EXCHANGE, "unsupported_grant_type", "grant_type")
        need(not self.client_revoked, error, "the client is revoked")
        old = self._open(form.get("subject_token", ""), "dh+jwt", CLIENT_ID, error)
        need(old["cnf"]["jkt"] == key, error, "bound to another key")  # 9.4
        need(old["jti"] in self._handles, error, "the handle is used or revoked")
        need(old["refreshes_remaining"] > 0, error, "no refresh is left")
        asked = self._asked(form, old["scope"])
        need(old["sid"] in self._sessions, error, "the session has ended")
        need(asked <= set(self.scopes.split()), error, "policy no longer allows this")
        scope = self._permitted(old["sub"], asked)
        del self._handles[old["jti"]]
        self._refreshes[old["sub"]] += 1
        successor = {**old, "refreshes_remaining": old["refreshes_remaining"] - 1}
        return self._grant(form, successor | ({"scope": scope} if self.shrink_scope else {}), scope)

    def revoke(self, form):
        """8.1, which ends only the handle named. An invalid token is no error (RFC 7009, 2.2)."""
        need("token" in form, "invalid_request", "no token")
        try:
            claims = self._open(form["token"], "dh+jwt", CLIENT_ID, "")
        except Refusal:
            return ""
        self._handles.pop(claims["jti"], None)
        return ""

    def _asked(self, form, ceiling):
        targets = {form[name] for name in ("resource", "audience") if name in form}
        need(targets == {self.api_url}, "invalid_target", "another resource")
        asked = set(form.get("scope", "").split())
        need(asked and asked <= set(ceiling.split()), "invalid_scope", "no scope, or too much")
        return asked

    def _permitted(self, subject, asked):
        granted = asked & set(self.permissions.get(subject, self.scopes).split())
        need(granted, "invalid_scope", "the user lacks the permission")
        return " ".join(sorted(granted))

    def _grant(self, form, handle, scope):
        now = int(self.now())
        access = {name: handle[name] for name in ("sub", "act", "cnf")}
        access |= {"aud": self.api_url, "client_id": CLIENT_ID, "scope": scope}
        reply = {
            "access_token": self._sign("at+jwt", {**access, "exp": now + self.token_lifetime})[0],
            "issued_token_type": f"{TOKEN_TYPE}access_token",
            "token_type": "DPoP",
            "expires_in": self.token_lifetime,
            "scope": scope,
        }
        if self.issue_handles and form.get("request_delegation_handle") == "true":
            reply["delegation_handle"], claims = self._sign("dh+jwt", handle)
            reply["delegation_handle_expires_in"] = claims["exp"] - now
            self._handles[claims["jti"]] = claims
        return reply

    def _sign(self, typ, claims):
        claims = {
            **claims,
            "iss": self.issuer,
            "iat": int(self.now()),
            "jti": secrets.token_hex(12),
        }
        token = jwt.encode(claims, self._key, "ES256", {"typ": typ, "kid": "1"})
        self.secrets.append(token)
        return token, claims

    def _open(self, token, typ, audience, error):
        try:
            key = self._key.public_key()
            parts = jwt.decode_complete(token, key, ["ES256"], OWN_CLOCK, audience=audience)
        except jwt.PyJWTError as problem:
            raise Refusal(error, str(problem)) from None
        need(parts["header"]["typ"] == typ, error, "the wrong type of token")
        need(parts["payload"]["exp"] > self.now(), error, "expired")
        return parts["payload"]

    def _use_once(self, jti, error):
        need(jti not in self._used, error, "a replayed jti")
        self._used.add(jti)
