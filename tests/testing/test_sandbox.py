import asyncio
import json
import subprocess
import sys
import threading
import time
from datetime import timedelta
from pathlib import Path

import httpx
import pytest

from tests.support.actor import Actor
from walkaway._base.errors import InvalidInput, WalkawayError
from walkaway._oauth.jose import peek
from walkaway._oauth.replies import Granted
from walkaway.testing import Sandbox


@pytest.fixture(scope="module")
async def sandbox():
    async with Sandbox(documents=1_000_000) as sandbox:
        yield sandbox


@pytest.fixture(scope="module")
async def actor(sandbox):
    async with Actor(sandbox.env) as actor:
        yield actor


@pytest.fixture
def user(request):
    return request.node.name


@pytest.fixture
async def granted(sandbox, actor, user):
    return await actor.exchange(await sandbox.user_token(user))


def remaining(granted):
    return peek(granted.fields.text("delegation_handle"))["refreshes_remaining"]


async def test_pages_follow_on_by_link_to_the_last_row(actor, granted):
    target, rows = "/documents?folder=q%203&limit=4&cursor=999990", []
    while target:
        reply = await actor.call(granted, "GET", target)
        rows += reply.json()["items"]
        target = reply.links.get("next", {}).get("url")
    assert [row["id"] for row in rows] == list(range(999_991, 1_000_001))
    assert {row["folder"] for row in rows} == {"q 3"}
    last = reply.json()
    assert (last["next_cursor"], last["has_more"], last["total"]) == (None, False, 1_000_000)


@pytest.mark.parametrize("query", ["limit=0", "limit=x", "limit=10001", "cursor=-1", "cursor=²"])
async def test_a_bad_page_request_is_400(actor, granted, query):
    assert (await actor.call(granted, "GET", f"/documents?{query}")).status_code == 400


async def test_a_comment_is_stored_once_for_each_key_and_user(sandbox, actor, granted, user):
    async def post(who, text):
        return await actor.call(who, "POST", "/comments", {"Idempotency-Key": "k"}, json=text)

    first, again = await post(granted, {"text": "done"}), await post(granted, {"text": "done"})
    assert (first.status_code, first.json()) == (201, again.json())
    assert (await post(granted, {"text": "changed"})).status_code == 422
    other = await actor.exchange(await sandbox.user_token("another"))
    assert (await post(other, {"text": "theirs"})).status_code == 201
    assert (await actor.call(granted, "POST", "/comments", content="{")).status_code == 400

    [mine] = [comment for comment in sandbox.comments if comment.subject == user]
    assert (mine.actor, mine.body) == ("worker", {"text": "done"})
    assert (await actor.call(granted, "GET", "/comments")).json() == {"items": [first.json()]}


async def test_requests_are_recorded_with_the_reason_for_a_refusal(sandbox, actor, user):
    reader = await actor.exchange(await sandbox.user_token(user), "documents:read")
    await actor.call(reader, "GET", "/documents?folder=q3")
    read = sandbox.requests[-1]
    assert (read.subject, read.actor, read.scope) == (user, "worker", "documents:read")
    assert (read.status, read.reason, read.query) == (200, None, {"folder": "q3"})
    assert read.time < read.exp

    await actor.call(reader, "POST", "/comments", json={})
    refused = sandbox.requests[-1]
    assert (refused.status, refused.jti) == (403, read.jti)
    assert refused.reason.startswith("insufficient_scope")
    await actor.http.get(f"{sandbox.api_url}/documents")
    assert (sandbox.requests[-1].subject, sandbox.requests[-1].reason) == (None, "no access token")


async def test_the_api_refuses_a_handle_and_a_users_own_token(sandbox, actor, granted, user):
    for token in (granted.fields.text("delegation_handle"), await sandbox.user_token(user)):
        headers = {"Authorization": f"Bearer {token}"}
        reply = await actor.http.get(f"{sandbox.api_url}/documents", headers=headers)
        assert (reply.status_code, reply.json()["error"]) == (401, "invalid_token")


async def test_the_api_forgives_no_expired_token(sandbox, actor, user):
    await sandbox.set_policy(user, token_lifetime=timedelta(seconds=1))
    granted = await actor.exchange(await sandbox.user_token(user))
    await asyncio.sleep(peek(granted.fields.text("access_token"))["exp"] - time.time() + 0.01)
    assert "expired" in (await actor.call(granted, "GET", "/documents")).text


async def test_confidential_documents_need_a_stronger_sign_in(sandbox, actor, granted, user):
    refused = await actor.call(granted, "GET", "/documents/confidential")
    assert 'acr_values="mfa"' in refused.headers["www-authenticate"]
    strong = await actor.exchange(await sandbox.user_token(user, acr="mfa"))
    assert (await actor.call(strong, "GET", "/documents/confidential")).json()["items"]


async def test_one_subject_runs_into_their_own_cap(sandbox, actor, granted):
    await sandbox.set_policy("capped", max_refreshes=2)
    capped = await actor.exchange(await sandbox.user_token("capped"))
    for left in (1, 0):
        capped = await actor.refresh(capped)
        assert remaining(capped) == left
    assert (await actor.refresh(capped)).error == "invalid_grant"
    assert (sandbox.audit[-1]["subject"], sandbox.audit[-1]["reason"]) == ("capped", "refresh_cap")
    assert remaining(await actor.refresh(granted)) == 99


@pytest.mark.parametrize(
    ("change", "reason"),
    [({"handles": False}, "handles_not_allowed"), ({"scopes": "other"}, "scope_not_allowed")],
)
async def test_a_policy_change_for_one_subject_spares_the_rest(
    sandbox, actor, granted, user, change, reason
):
    bystander = await actor.exchange(await sandbox.user_token("bystander"))
    await sandbox.set_policy(user, **change)
    assert (await actor.refresh(granted)).error == "invalid_grant"
    assert sandbox.audit[-1]["reason"] == reason
    assert isinstance(await actor.refresh(bystander), Granted)


async def test_everyones_policy_reaches_subjects_with_options_of_their_own(sandbox, actor, user):
    await sandbox.set_policy(user, max_refreshes=7)
    await sandbox.set_policy(downscoping=False)
    granted = await actor.exchange(await sandbox.user_token(user))
    token = granted.fields.text("access_token")
    narrowed = await actor.exchange(token, "documents:read", request_delegation_handle="false")
    await sandbox.set_policy(downscoping=True)
    assert (remaining(granted), narrowed.error) == (7, "unauthorized_client")


async def test_logout_ends_one_subjects_delegations_until_they_return(
    sandbox, actor, granted, user
):
    bystander = await actor.exchange(await sandbox.user_token("bystander"))
    await sandbox.end_session(user)
    assert (await actor.refresh(granted)).error == "invalid_grant"
    assert isinstance(await actor.refresh(bystander), Granted)
    assert isinstance(
        await actor.refresh(await actor.exchange(await sandbox.user_token(user))), Granted
    )


def test_it_answers_while_the_callers_loop_is_not_running(sandbox):
    assert httpx.get(f"{sandbox.issuer_url}/jwks", trust_env=False).json()["keys"]


def test_settings_are_the_sandboxs_own_with_overrides(sandbox):
    settings = sandbox.settings(client_id="another")
    assert (settings.issuer, settings.client_id) == (sandbox.issuer_url, "another")
    assert json.loads(sandbox.env["WALKAWAY_RESOURCES"]) == {"docs": sandbox.api_url}
    assert "WALKAWAY_QUEUE" not in sandbox.env


async def test_closing_leaves_nothing_behind_even_with_a_page_in_flight(sandbox, caplog):
    caplog.set_level("INFO", "uvicorn")
    before = set(threading.enumerate())
    async with Sandbox(redis_url=sandbox.redis_url, page_delay=3600) as guest:
        assert guest.env["WALKAWAY_QUEUE"]
        actor = Actor(guest.env)
        granted = await actor.exchange(await guest.user_token("alice"))
        await actor.call(granted, "GET", "/comments")
        page = asyncio.create_task(actor.call(granted, "GET", "/documents"))
        await actor.call(granted, "GET", "/comments")
    async with actor:
        with pytest.raises(httpx.TransportError):
            await page
    assert not Path(guest.env["WALKAWAY_CLIENT_KEY"]).exists()
    assert "walkaway-sandbox" not in {thread.name for thread in set(threading.enumerate()) - before}
    assert not caplog.records


def test_signal_handlers_and_logging_are_left_alone():
    code = """
import asyncio, logging, signal
from walkaway.testing import Sandbox

def state():
    names = (None, "uvicorn", "uvicorn.access", "uvicorn.error", "walkaway")
    loggers = [(one.level, one.propagate, one.handlers[:]) for one in map(logging.getLogger, names)]
    return loggers, signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)

async def main():
    before = state()
    async with Sandbox() as sandbox:
        await sandbox.end_session("alice")
        print(state() == before)

asyncio.run(main())
"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (result.stdout, result.stderr) == ("True\n", "")


@pytest.mark.parametrize(
    "options", [{"token_lifetime": 0.5}, {"token_ttl": 5}, {"scopes": ""}, {"documents": -1}]
)
def test_a_bad_option_is_named(options):
    with pytest.raises(InvalidInput, match=next(iter(options))):
        Sandbox(**options)


async def test_use_before_the_start_says_how_to_start():
    with pytest.raises(WalkawayError, match="async with"):
        await Sandbox().user_token("alice")
