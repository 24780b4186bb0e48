"""An authorization server and a tiny API that know the handle draft and RFC 9449, and no more.

It uses PyJWT and nothing of Walkaway. It wants private_key_jwt and DPoP nonces (the server's and
the API's differ, and change every second). Handles work once; there is no down-scoping and no
repeated reply; only OpenID discovery is served. `exp` is a whole second, rounded down, so a token
can die up to a second before its `expires_in`. It serves on the caller's loop: do not block that.

    async with DraftServer(token_lifetime=2) as server:
        server.env                      # WALKAWAY_* (resource "docs"), except the Redis URL
        token = server.user_token("alice")

The fields of `DraftServer` can be changed at any time. To end a delegation: `end_session(subject)`,
`revoke_handles(subject)`, `client_revoked = True`, a smaller `scopes`, or either cap.

Hooks take a kind ("discovery", "exchange", "refresh", "revoke" or "api"), `times` (1; None for
ever) and `subject` (anyone). They see only requests whose authentication, proof and nonce passed.

    server.fail("refresh", 502, "<html>")           # answer so, and commit nothing
    server.fail("api", 401, headers={"WWW-Authenticate": 'DPoP error="invalid_token"'}, times=None)
    server.drop("refresh")                          # commit, then hang up (or commit=False)
    server.reshape("refresh", lambda body: {**body, "expires_in": "2"})   # a dict, str or bytes
    gate = server.hold("refresh")                   # commit (or commit=False), then wait
    await gate.reached.wait(); gate.release.set()
    server.intercept("api", hook)                   # async hook(call, proceed) -> Reply
    server.hooks.clear(); server.forget_nonces()

Records: `calls` (every `Call`, refused ones too), `seen(kind, subject)` (those past the checks),
`refreshes(subject)` (the number committed), `live_handles(subject)`, `secrets` (all it issued).
At the API, a GET needs documents:read and any other method comments:write, on any path. The reply
is `{"subject", "actor", "scope", "items": []}`.
"""

import asyncio
import base64
import json
import os
import socket
import time
from dataclasses import dataclass, field
from email.utils import formatdate
from urllib.parse import parse_qsl

import jwt
from aiohttp import web

from tests.support.draft_rules import CLIENT_ID, Authority, Nonces, Refusal, pem

HANDLE_TYPE = "urn:ietf:params:oauth:token-type:delegation-handle"
DISCOVERY = "/.well-known/openid-configuration"


@dataclass
class Call:
    """One request. `status` is None until it is answered, and stays so if the reply was dropped."""

    kind: str
    method: str
    path: str
    headers: dict  # names in lower case
    body: bytes
    form: dict
    claims: dict  # of the token or handle presented, unverified
    time: float = field(default_factory=time.time)
    checked: bool = False
    status: int | None = None
    error: str | None = None
    reason: str | None = None

    @property
    def subject(self):
        return self.claims.get("sub")

    @property
    def scope(self):
        """The scope asked for; at the API, the token's."""
        return self.claims.get("scope") if self.kind == "api" else self.form.get("scope")


@dataclass
class Reply:
    status: int = 200
    body: object = field(default_factory=dict)
    headers: dict = field(default_factory=dict)


@dataclass
class Gate:
    reached: asyncio.Event = field(default_factory=asyncio.Event)
    release: asyncio.Event = field(default_factory=asyncio.Event)


@dataclass
class Hook:
    kind: str
    run: object
    times: int | None
    subject: str | None


@dataclass
class DraftServer(Authority):
    def __post_init__(self):
        super().__post_init__()
        self.calls = []
        self.hooks = []
        self._gates = []

    async def __aenter__(self):
        self._runner = web.ServerRunner(web.Server(self._answer, access_log=None))
        await self._runner.setup()
        urls = []
        for _ in range(2):
            listener = socket.create_server(("127.0.0.1", 0))
            await web.SockSite(self._runner, listener, backlog=1024).start()
            urls.append(f"http://127.0.0.1:{listener.getsockname()[1]}")
        self.issuer, self.api_url = urls
        self.forget_nonces()
        self.env = {
            "WALKAWAY_ISSUER": self.issuer,
            "WALKAWAY_CLIENT_ID": CLIENT_ID,
            "WALKAWAY_CLIENT_KEY": pem(self.client_key),
            "WALKAWAY_DPOP_KEYS": pem(),
            "WALKAWAY_VAULT_KEYS": base64.urlsafe_b64encode(os.urandom(32)).decode().rstrip("="),
            "WALKAWAY_RESOURCES": json.dumps({"docs": self.api_url}),
        }
        return self

    async def __aexit__(self, *_):
        for gate in self._gates:
            gate.release.set()
        await self._runner.cleanup()

    def forget_nonces(self):
        self._nonces = {self.issuer: Nonces(), self.api_url: Nonces()}

    def seen(self, kind, subject=None):
        calls = (call for call in self.calls if call.checked and call.kind == kind)
        return [call for call in calls if subject in (None, call.subject)]

    def intercept(self, kind, hook, *, times=1, subject=None):
        """`proceed()` commits, and returns the real Reply. A hook that returns None hangs up."""
        assert kind in ("discovery", "exchange", "refresh", "revoke", "api")
        self.hooks.append(Hook(kind, hook, times, subject))

    def fail(self, kind, status, body="", *, headers=None, **when):
        async def hook(call, proceed):
            return Reply(status, body, headers or {})

        self.intercept(kind, hook, **when)

    def drop(self, kind, *, commit=True, **when):
        async def hook(call, proceed):
            if commit:
                proceed()

        self.intercept(kind, hook, **when)

    def reshape(self, kind, change, **when):
        async def hook(call, proceed):
            reply = proceed()
            return Reply(reply.status, change(reply.body), reply.headers)

        self.intercept(kind, hook, **when)

    def hold(self, kind, *, commit=True, **when):
        gate = Gate()

        async def hook(call, proceed):
            reply = proceed() if commit else None
            gate.reached.set()
            await gate.release.wait()
            return reply or proceed()

        self._gates.append(gate)
        self.intercept(kind, hook, **when)
        return gate

    async def _answer(self, request):
        origin = f"http://127.0.0.1:{request.transport.get_extra_info('sockname')[1]}"
        call = await _read(request, at_api=origin == self.api_url)
        self.calls.append(call)
        try:
            commit = self._check(call, origin, request.headers.getall("DPoP", []))
        except Refusal as refusal:
            reply = _refused(call, refusal)
        else:
            call.checked = True
            reply = await self._through_hook(call, commit)
        if reply is None:
            if request.transport is not None:
                request.transport.abort()
            return web.Response()
        call.status = reply.status
        headers = {"Date": formatdate(self.now(), usegmt=True), "Cache-Control": "no-store"}
        if call.kind != "discovery":
            headers["DPoP-Nonce"] = self._nonces[origin].current()
        body = reply.body
        if not isinstance(body, str | bytes):
            body, headers["Content-Type"] = json.dumps(body), "application/json"
        body = body.encode() if isinstance(body, str) else body
        return web.Response(status=reply.status, body=body, headers=headers | reply.headers)

    async def _through_hook(self, call, commit):
        def proceed():
            try:
                return Reply(200, commit())
            except Refusal as refusal:
                return _refused(call, refusal)

        for hook in self.hooks:
            if hook.kind == call.kind and hook.times != 0 and hook.subject in (None, call.subject):
                hook.times = hook.times and hook.times - 1
                return await hook.run(call, proceed)
        return proceed()

    def _check(self, call, origin, proofs):
        """Authenticate the request, and return the function that carries it out."""

        def prove(token=None):
            url = origin + call.path.partition("?")[0]
            return self.check_proof(proofs, call.method, url, self._nonces[origin], token)

        if call.kind == "api":
            scheme, _, token = call.headers.get("authorization", "").partition(" ")
            if scheme != "DPoP":
                raise Refusal("invalid_token", "no DPoP token")
            claims = self.check_access(token, prove(token))
            return lambda: self.serve_api(call.method, claims)
        if call.kind == "discovery":
            if call.path not in (DISCOVERY, "/jwks"):
                raise Refusal("not_found", "no such path", status=404)
            return self.metadata if call.path == DISCOVERY else self.jwks
        if call.method != "POST" or len(parse_qsl(call.body.decode())) != len(call.form):
            raise Refusal("invalid_request", "not a POST, or a repeated parameter")
        self.check_client(call.form, origin + call.path)
        if call.kind == "revoke":
            return lambda: self.revoke(call.form)
        key = prove()
        return lambda: (self.refresh if call.kind == "refresh" else self.exchange)(call.form, key)


async def _read(request, *, at_api):
    body = await request.read()
    headers = {name.lower(): value for name, value in request.headers.items()}
    is_form = request.content_type == "application/x-www-form-urlencoded"
    form = dict(parse_qsl(body.decode())) if is_form else {}
    kind = {"/token": "exchange", "/revoke": "revoke"}.get(request.path, "discovery")
    token = form.get("subject_token") or form.get("token", "")
    if at_api:
        kind, token = "api", headers.get("authorization", "").partition(" ")[2]
    elif kind == "exchange" and form.get("subject_token_type") == HANDLE_TYPE:
        kind = "refresh"
    try:
        claims = jwt.decode(token, options={"verify_signature": False})
    except jwt.PyJWTError:
        claims = {}
    return Call(kind, request.method, request.raw_path, headers, body, form, claims)


def _refused(call, refusal):
    call.error, call.reason = refusal.error, refusal.reason
    body = {"error": refusal.error}  # the draft's 6.4: no further detail
    if call.kind != "api":
        return Reply(refusal.status, body)
    status = 403 if refusal.error == "insufficient_scope" else 401
    return Reply(status, body, {"WWW-Authenticate": f'DPoP error="{refusal.error}", algs="ES256"'})
