"""A light load generator for a token endpoint: plain sockets, and requests signed beforehand."""

import asyncio
import json
import re
import secrets
import time
from collections.abc import Mapping
from dataclasses import dataclass
from urllib.parse import urlencode, urlsplit

from walkaway._oauth import names
from walkaway._oauth.keys import SigningKey, load_signing_key

from .processes import Broken

CHAINS = 50

_LENGTH = re.compile(rb"(?i)\ncontent-length: (\d+)")
_NONCE = re.compile(rb"(?i)\ndpop-nonce: (\S+)")

Connection = tuple[asyncio.StreamReader, asyncio.StreamWriter]
Signed = tuple[str, str]  # the headers and the form, but for the length and the credential


@dataclass(frozen=True, slots=True)
class Client:
    id: str
    key: SigningKey
    dpop_key: SigningKey

    @classmethod
    def of(cls, env: Mapping[str, str]) -> "Client":
        keys = ("WALKAWAY_CLIENT_KEY", "WALKAWAY_DPOP_KEYS")
        return cls(env["WALKAWAY_CLIENT_ID"], *(load_signing_key(env[key], key) for key in keys))


@dataclass(frozen=True, slots=True)
class Load:
    """Each of `credentials` is sent in the field `sent_as`, and replaced by the reply's member."""

    client: Client
    issuer: str
    form: Mapping[str, str]
    sent_as: str
    returned_as: str
    credentials: list[str]

    async def run(self, count: int) -> float:
        """Seconds from the first request to the last reply, with a connection for each chain."""
        where = urlsplit(self.issuer)
        links = [await asyncio.open_connection(where.hostname, where.port) for _ in range(CHAINS)]
        head, body = await _post(links[0], self._sign(None), self.credentials[0])
        if (nonce := _NONCE.search(head)) is None or b"use_dpop_nonce" not in body:
            raise Broken(f"{self.issuer} demanded no DPoP nonce: {_error(head, body)}")
        requests = [self._sign(nonce[1].decode()) for _ in range(count)]
        started = time.monotonic()
        await asyncio.gather(
            *(self._chain(n, link, requests[n::CHAINS]) for n, link in enumerate(links))
        )
        seconds = time.monotonic() - started
        for _, writer in links:
            writer.close()
        return seconds

    async def _chain(self, number: int, link: Connection, requests: list[Signed]) -> None:
        for request in requests:
            spent = self.credentials[number]
            head, body = await _post(link, request, spent)
            reply = json.loads(body)
            if (
                reply.get("token_type") != "DPoP"
                or reply.get("access_token", "").count(".") != 2
                or reply.get(self.returned_as, spent) == spent
            ):
                raise Broken(f"{self.issuer} gave no bound JWT and successor: {_error(head, body)}")
            self.credentials[number] = reply[self.returned_as]

    def _sign(self, nonce: str | None) -> Signed:
        client, now, unique = self.client, int(time.time()), secrets.token_hex
        proof = client.dpop_key.sign(
            client.dpop_key.header(typ="dpop+jwt", jwk=client.dpop_key.bare_jwk),
            {"jti": unique(16), "htm": "POST", "htu": f"{self.issuer}/token", "iat": now}
            | ({"nonce": nonce} if nonce else {}),
        )
        assertion = client.key.sign(
            client.key.header(typ="client-authentication+jwt", kid=client.key.kid),
            {"iss": client.id, "sub": client.id, "aud": self.issuer}
            | {"jti": unique(16), "iat": now, "exp": now + 60},
        )
        headers = (
            f"POST /token HTTP/1.1\r\nHost: {urlsplit(self.issuer).netloc}\r\n"
            "Content-Type: application/x-www-form-urlencoded\r\nAccept: application/json\r\n"
            f"DPoP: {proof}\r\nIdempotency-Key: {unique(32)}\r\n"
        )
        authentication = {
            "client_id": client.id,
            "client_assertion_type": names.JWT_BEARER_ASSERTION,
            "client_assertion": assertion,
        }
        return headers, urlencode({**self.form, **authentication, self.sent_as: ""})


async def _post(link: Connection, request: Signed, credential: str) -> tuple[bytes, bytes]:
    (reader, writer), (headers, form) = link, request
    length = len(form) + len(credential)  # base64url and dots, which need no escaping
    writer.write(f"{headers}Content-Length: {length}\r\n\r\n{form}{credential}".encode())
    head = await reader.readuntil(b"\r\n\r\n")
    if (found := _LENGTH.search(head)) is None:
        raise Broken(f"A reply has no Content-Length: {head.splitlines()[0]!r}.")
    return head, await reader.readexactly(int(found[1]))


def _error(head: bytes, body: bytes) -> str:
    reply = json.loads(body)
    return f"{head.splitlines()[0]!r}, {reply.get('error')}: {reply.get('error_description')}"
