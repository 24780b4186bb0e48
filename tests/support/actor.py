"""A bare OAuth actor on Walkaway's wire layer, for testing servers without a worker."""

import json
import time

import httpx

from walkaway._oauth import names
from walkaway._oauth.client import AuthorizationServer, ClientIdentity
from walkaway._oauth.dpop import Peers, Prover
from walkaway._oauth.jose import sha256_b64url
from walkaway._oauth.keys import load_signing_key
from walkaway._oauth.pool import Pool

BOTH = "comments:write documents:read"


class Actor:
    def __init__(self, env):
        key = load_signing_key(env["WALKAWAY_CLIENT_KEY"], "the client key")
        identity = ClientIdentity(env["WALKAWAY_CLIENT_ID"], key)
        self.server = AuthorizationServer(env["WALKAWAY_ISSUER"], identity)
        self.api_url = json.loads(env["WALKAWAY_RESOURCES"])["docs"]
        self._prover = Prover(load_signing_key(env["WALKAWAY_DPOP_KEYS"], "the DPoP key"))
        self._pool = Pool()
        self._peers = Peers()
        self.http = httpx.AsyncClient(transport=self._pool, timeout=30)

    async def __aenter__(self):
        return self

    async def __aexit__(self, *_):
        await self.server.close()
        await self._pool.close()

    async def exchange(self, token, scope=BOTH, **changes):
        form = {
            "grant_type": names.TOKEN_EXCHANGE,
            "subject_token": token,
            "subject_token_type": names.ACCESS_TOKEN,
            "resource": self.api_url,
            "scope": scope,
            "request_delegation_handle": "true",
        }
        return await self.server.post("token_endpoint", form | changes, prover=self._prover)

    async def refresh(self, granted, scope=BOTH):
        handle = granted.fields.text("delegation_handle")
        return await self.exchange(handle, scope, subject_token_type=names.DELEGATION_HANDLE)

    async def call(self, granted, method, target, headers=None, **options):
        """Call the API, and answer its nonce challenge."""
        token, url = granted.fields.text("access_token"), httpx.URL(self.api_url).join(target)
        peer = self._peers.at(url)
        for _ in range(3):
            proof = self._prover.proof(method, url, peer, sha256_b64url(token))
            signed = {**(headers or {}), "Authorization": f"DPoP {token}", "DPoP": proof}
            sent_at = time.time()
            reply = await self.http.request(method, url, headers=signed, **options)
            peer.learn(reply.headers, sent_at)
            if "use_dpop_nonce" not in reply.headers.get("www-authenticate", ""):
                break
        return reply
