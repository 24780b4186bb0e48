"""The worker's tests lean on this server being strict, so check that it is."""

import asyncio

import pytest

from tests.support.actor import Actor
from tests.support.draft_rules import digest, new_key, thumbprint
from tests.support.draft_server import DraftServer
from walkaway._oauth.replies import Granted, Unknown, Unreached


@pytest.fixture
async def server():
    async with DraftServer(max_refreshes=2) as server:
        yield server


@pytest.fixture
async def actor(server):
    async with Actor(server.env) as actor:
        yield actor


@pytest.fixture
async def granted(server, actor):
    return await actor.exchange(server.user_token("alice"))


def test_hashes_match_the_examples_of_rfc_9449():
    x, y = (
        "l8tFrhx-34tV3hRICRDY9zCkDlpBhF42UQUfWVAWBFs",
        "9VE4jf_Ok_o64zbTTlcuNJajHmt6v9TDVrU0CdvGRDA",
    )
    key = {"kty": "EC", "crv": "P-256", "x": x, "y": y}
    assert thumbprint(key) == "0ZcOCORZNYy-DWpqq30jZyJGHTN0d2HglBV3uiguA4I"
    token = "Kz~8mXK1EalYznwH-LC-1fBAo.4Ljp~zsPE_NeO.gxU"
    assert digest(token) == "fUHyO2r2Z3DZ53EsNrWBb0xWXoaNy59IiKCAqksmQEo"


async def test_a_handle_works_once_and_up_to_the_cap(server, actor, granted):
    second = await actor.refresh(granted)
    assert (await actor.refresh(granted)).error == "invalid_grant"
    third = await actor.refresh(second)
    assert (await actor.refresh(third)).error == "invalid_grant"
    assert server.refreshes("alice") == 2


async def test_server_and_api_each_demand_their_own_nonce(server, actor, granted):
    reply = await actor.call(granted, "GET", "/documents?folder=q3")
    assert reply.json()["subject"] == "alice"
    challenged = [call.kind for call in server.calls if call.error == "use_dpop_nonce"]
    assert challenged == ["exchange", "api"]


async def test_a_chained_token_cannot_be_down_scoped(actor, granted):
    refused = await actor.exchange(granted.fields.text("access_token"), "documents:read")
    assert refused.error == "invalid_request"


async def test_a_shrunken_handle_cannot_regain_its_scope(server, actor, granted):
    server.shrink_scope = True
    narrow = await actor.refresh(granted, "documents:read")
    assert (await actor.call(narrow, "POST", "/comments")).status_code == 403
    assert (await actor.refresh(narrow)).error == "invalid_scope"


async def test_only_the_registered_key_authenticates(server, actor, granted):
    server.client_key = new_key()
    assert (await actor.refresh(granted)).error == "invalid_client"


async def test_logout_and_revocation_end_a_handle(server, actor, granted):
    server.end_session("alice")
    assert (await actor.refresh(granted)).error == "invalid_grant"
    handle = granted.fields.text("delegation_handle")
    await actor.server.post("revocation_endpoint", {"token": handle})
    assert server.live_handles() == []


async def test_a_failure_commits_nothing_but_a_dropped_reply_does(server, actor, granted):
    server.fail("refresh", 503)
    server.drop("refresh")
    assert isinstance(await actor.refresh(granted), Unreached)
    assert server.refreshes() == 0
    assert isinstance(await actor.refresh(granted), Unknown)
    assert server.refreshes() == 1


async def test_a_reply_can_be_held_or_reshaped(server, actor, granted):
    gate = server.hold("refresh")
    server.reshape("refresh", lambda body: {**body, "expires_in": "7"})
    pending = asyncio.create_task(actor.refresh(granted))
    await gate.reached.wait()
    assert (server.refreshes(), pending.done()) == (1, False)
    gate.release.set()
    assert (await actor.refresh(await pending)).fields.number("expires_in") == 7


async def test_a_skewed_clock_refuses_a_client_until_it_adjusts(server, actor, granted):
    server.clock_skew = 600
    assert isinstance(await actor.refresh(granted), Granted)
    assert "invalid_client" in [call.error for call in server.calls]
