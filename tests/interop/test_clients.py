"""Other people's OAuth clients exchange, refresh and revoke at our issuer, and call our API."""

import json
import subprocess
from pathlib import Path

import pytest
import requests
from jwskate import Jwk
from requests_oauth2client import (
    DPoPKey,
    InvalidGrant,
    OAuth2AccessTokenAuth,
    OAuth2Client,
    PrivateKeyJwt,
)

from walkaway.testing import Sandbox

TYPE = "urn:ietf:params:oauth:token-type:"


@pytest.fixture(scope="module")
async def sandbox():
    async with Sandbox() as sandbox:
        yield sandbox


@pytest.fixture
def client_key(sandbox):
    return Jwk.from_pem(Path(sandbox.env["WALKAWAY_CLIENT_KEY"]).read_text())


def story(sandbox, subject):
    """What the issuer made of this user's delegation."""
    events = [e for e in sandbox.audit if e.get("subject") == subject and "line" in e]
    return [event["reason"] if "error" in event else event["event"] for event in events]


STORY = ["token.exchanged", "handle.refreshed", "handle.refreshed", "line.revoked", "revoked"]


async def test_openid_client(sandbox, client_key):
    settings = {
        "issuer": sandbox.issuer_url,
        "clientId": "worker",
        "jwk": dict(client_key),
        "resource": sandbox.api_url,
        "userToken": await sandbox.user_token("alice"),
    }
    command = ["node", Path(__file__).with_name("client.js")]
    told = json.loads(subprocess.check_output(command, input=json.dumps(settings).encode()))

    assert told["first"]["token_type"] == "dpop"
    assert told["first"]["issued_token_type"] == f"{TYPE}access_token"
    assert told["second"]["scope"] == "documents:read"
    assert [row["id"] for row in told["page"]["items"]] == [1, 2]
    assert told["afterRevocation"] == "invalid_grant"
    assert story(sandbox, "alice") == STORY


@pytest.mark.parametrize("alg", ["ES256", "RS256"])
async def test_requests_oauth2client(sandbox, client_key, alg):
    subject, dpop_key = f"bob-{alg}", DPoPKey.generate(alg=alg)
    key = client_key.with_kid_thumbprint()
    client = OAuth2Client.from_discovery_endpoint(
        issuer=sandbox.issuer_url,
        auth=PrivateKeyJwt("worker", key, alg="ES256", aud=sandbox.issuer_url),
        testing=True,
    )

    def exchange(token, kind, scope="documents:read"):
        return client.token_exchange(
            subject_token=token,
            subject_token_type=TYPE + kind,
            dpop_key=dpop_key,
            resource=sandbox.api_url,
            scope=scope,
            request_delegation_handle="true",
        )

    first = exchange(await sandbox.user_token(subject), "jwt", "documents:read comments:write")
    second = exchange(first.delegation_handle, "delegation-handle")
    assert (second.token_type, second.scope) == ("DPoP", "documents:read")
    auth = OAuth2AccessTokenAuth(client, second)
    assert requests.get(f"{sandbox.api_url}/documents?limit=2", auth=auth).status_code == 200
    assert (sandbox.requests[-1].subject, sandbox.requests[-1].actor) == (subject, "worker")

    third = exchange(second.delegation_handle, "delegation-handle")
    assert client.revoke_token(third.delegation_handle, token_type_hint="delegation_handle")
    with pytest.raises(InvalidGrant):
        exchange(third.delegation_handle, "delegation-handle")
    assert story(sandbox, subject) == STORY
