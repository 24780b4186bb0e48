"""The sandbox in the two other modes, driven by a bare client."""

import time

import httpx
import pytest

from tests.support.actor import Actor
from tests.support.harness import until
from walkaway import InvalidInput
from walkaway._oauth import grants
from walkaway._oauth.keys import load_signing_key
from walkaway._oauth.replies import Unreached
from walkaway.testing import Sandbox


def test_an_unknown_mode_is_refused():
    with pytest.raises(InvalidInput, match="handle, refresh_token, grant"):
        Sandbox(mode="grants")


async def test_a_subjects_own_policy_reaches_their_refresh_tokens():
    async with Sandbox(mode="refresh_token") as sandbox, Actor(sandbox.env) as actor:
        ask = {"request_delegation_handle": "", "request_refresh_token": "true"}
        first = await actor.exchange(await sandbox.user_token("alice"), **ask)
        token = first.fields.text("refresh_token")

        await sandbox.set_policy("alice", max_refreshes=1)
        last = await actor.exchange("", grant_type="refresh_token", refresh_token=token)

        assert sandbox.env["WALKAWAY_MODE"] == "refresh_token"
        assert last.fields.number("refreshes_remaining") == 0
        assert (await actor.call(last, "GET", "/documents")).status_code == 200


async def test_a_grant_works_through_an_outage_and_ends_with_its_subjects_policy():
    async with Sandbox(mode="grant") as sandbox, Actor(sandbox.env) as actor:
        key = load_signing_key(sandbox.env["WALKAWAY_DPOP_KEYS"], "the DPoP key")
        certificate = grants.self_signed(key, "worker")
        ask = {"request_delegation_handle": "", **grants.exchange_parameters(key, certificate)}
        user = await sandbox.user_token("alice")
        grant = (await actor.exchange(user, **ask)).fields.text("access_token")
        url = httpx.URL(f"{sandbox.api_url}/documents?limit=1")

        async def status():
            token = grants.issue_token(
                key,
                certificate,
                grant,
                scope={"documents:read"},
                method="GET",
                url=url,
                now=time.time(),
            )
            return (
                await actor.http.get(url, headers={"Authorization": f"Grant {token}"})
            ).status_code

        async def is_refused():
            return await status() == 401

        with sandbox.issuer_outage():
            assert isinstance(await actor.exchange(user, **ask), Unreached)
            assert await status() == 200
        [seen] = sandbox.requests
        assert (seen.subject, seen.actor, seen.scope) == ("alice", "worker", "documents:read")

        await sandbox.set_policy("alice", handles=False)
        await until(is_refused)
        assert sandbox.requests[-1].reason == "invalid_token: The grant has ended."
