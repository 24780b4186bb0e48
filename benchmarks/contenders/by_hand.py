"""The delegated job without Walkaway: tuned arq, joserfc and httpx-aiohttp.

It has what a careful engineer would write: one shared HTTP client, keys parsed once, credentials
sealed with AES-GCM, nonces remembered, a checkpoint, and revocation at the end. No refresh falls
due during the benchmark, so it has no code for one. Nor has it leases, events or an outbox.
"""

import base64
import contextlib
import functools
import hashlib
import json
import os
import secrets
import time
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Any

import aiohttp
import httpx
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from httpx_aiohttp import AiohttpTransport
from joserfc import jwt
from joserfc.jwk import ECKey

from . import on_arq
from .roles import KEEP_SECONDS, SLOTS, Enqueue, Result, main, user_token

ISSUER = os.environ["WALKAWAY_ISSUER"]
API = json.loads(os.environ["WALKAWAY_RESOURCES"])["docs"]
CLIENT_ID = os.environ["WALKAWAY_CLIENT_ID"]
CLIENT_KEY = ECKey.import_key(Path(os.environ["WALKAWAY_CLIENT_KEY"]).read_text())
DPOP_KEY = ECKey.import_key(Path(os.environ["WALKAWAY_DPOP_KEYS"]).read_text())
PROOF_HEADER = {"typ": "dpop+jwt", "alg": "ES256", "jwk": DPOP_KEY.as_dict(private=False)}
VAULT = AESGCM(hashlib.sha256(os.environ["WALKAWAY_VAULT_KEYS"].encode()).digest())

nonces: dict[str, str] = {}


@functools.cache
def http() -> httpx.AsyncClient:
    session = aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=2 * SLOTS), cookie_jar=aiohttp.DummyCookieJar()
    )
    return httpx.AsyncClient(transport=AiohttpTransport(client=session), timeout=60)


def as_the_client(**form: str) -> dict[str, str]:
    now = int(time.time())
    claims = {"iss": CLIENT_ID, "sub": CLIENT_ID, "aud": ISSUER, "iat": now, "exp": now + 60}
    header = {"typ": "client-authentication+jwt", "alg": "ES256"}
    return form | {
        "client_id": CLIENT_ID,
        "client_assertion_type": "urn:ietf:params:oauth:client-assertion-type:jwt-bearer",
        "client_assertion": jwt.encode(header, claims | {"jti": secrets.token_hex(16)}, CLIENT_KEY),
    }


async def with_proof(method: str, url: str, *, token: str = "", **form: str) -> Any:
    for _ in range(2):
        headers = {}
        claims = {"jti": secrets.token_hex(16), "htm": method, "htu": url, "iat": int(time.time())}
        if token:
            digest = hashlib.sha256(token.encode()).digest()
            claims["ath"] = base64.urlsafe_b64encode(digest).rstrip(b"=").decode()
            headers["Authorization"] = f"DPoP {token}"
        if nonce := nonces.get(url):
            claims["nonce"] = nonce
        headers["DPoP"] = jwt.encode(PROOF_HEADER, claims, DPOP_KEY)
        data = as_the_client(**form) if form else None
        reply = await http().request(method, url, headers=headers, data=data)
        nonces[url] = reply.headers.get("dpop-nonce", nonce)
        if reply.is_success or nonces[url] == nonce:
            break
    return reply.raise_for_status().json()


async def delegated(ctx: dict[str, Any], sealed: bytes) -> int:
    redis, job_id = ctx["redis"], ctx["job_id"]
    grant = json.loads(VAULT.decrypt(sealed[:12], sealed[12:], job_id.encode()))
    checkpoint = f"checkpoint:{job_id}:fetch"
    total = await redis.get(checkpoint) if ctx["job_try"] > 1 else None
    if total is None:
        total = (await with_proof("GET", f"{API}/documents", token=grant["access_token"]))["total"]
        await redis.set(checkpoint, total, ex=KEEP_SECONDS)
    form = as_the_client(token=grant["delegation_handle"], token_type_hint="delegation_handle")
    (await http().post(f"{ISSUER}/revoke", data=form)).raise_for_status()
    return int(total)


@contextlib.asynccontextmanager
async def client() -> AsyncIterator[tuple[Enqueue, Result]]:
    async def enqueue(job: str) -> Any:
        grant = await with_proof(
            "POST",
            f"{ISSUER}/token",
            grant_type="urn:ietf:params:oauth:grant-type:token-exchange",
            subject_token=user_token(),
            subject_token_type="urn:ietf:params:oauth:token-type:access_token",
            resource=API,
            scope="documents:read",
            request_delegation_handle="true",
        )
        job_id, nonce = secrets.token_hex(16), secrets.token_bytes(12)
        sealed = nonce + VAULT.encrypt(nonce, json.dumps(grant).encode(), job_id.encode())
        return await enqueue_job(job, sealed, _job_id=job_id)

    async with on_arq.client() as (enqueue_job, result), http():
        yield enqueue, result


if __name__ == "__main__":
    main(client, lambda: on_arq.work(delegated))
