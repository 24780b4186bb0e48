"""A real worker, with other people's code on both sides of our issuer."""

import asyncio
import os
import sys
from pathlib import Path

import httpx
import pytest

from tests.interop import jobs
from tests.interop.browser import Browser
from tests.support.actor import Actor
from walkaway import DelegationRefused, JobStopped
from walkaway.testing import child_process


@pytest.fixture(scope="module")
async def worker(stack):
    command = (sys.executable, "-m", "walkaway", "worker", "jobs:app")
    with pytest.MonkeyPatch.context() as patch:
        for name, value in stack.env.items():
            patch.setenv(name, value)
        with child_process(*command, env=os.environ, cwd=Path(__file__).parent):
            async with jobs.app:
                yield


def own_user(stack, name):
    return stack.issuer.user_token(stack.issuer.start_session(name))


async def test_oauth4webapi_accepts_the_workers_tokens_and_proofs(stack, worker):
    job = await jobs.read_then_write.enqueue(own_user(stack, "alice"))
    read, write = await job.result(timeout=60)
    assert (read["scope"], write["scope"]) == ("documents:read", "comments:write")
    assert (read["sub"], read["act"]["sub"], read["aud"]) == ("alice", "worker", stack.api)


async def test_oauth4webapi_refuses_a_handle_and_a_token_with_no_proof(stack):
    async with Actor(stack.env) as actor:
        granted = await actor.exchange(own_user(stack, "bob"))
    for name, reason in (("delegation_handle", "typ"), ("access_token", "DPoP HTTP Header")):
        headers = {"Authorization": f"DPoP {granted.fields.text(name)}"}
        reply = httpx.get(stack.api, headers=headers, trust_env=False)
        assert reply.status_code == 401
        assert reason in reply.text


async def test_logout_at_oidc_provider_stops_the_job_of_that_session_alone(stack, worker):
    laptop, phone = Browser(stack.provider), Browser(stack.provider)
    token = laptop.sign_in("carol")
    doomed = await jobs.outlive.enqueue(token, tokens=1000)
    spared = await jobs.outlive.enqueue(phone.sign_in("carol"), tokens=1000)
    await refreshed(doomed, times=1)

    laptop.sign_out()

    with pytest.raises(JobStopped):
        await doomed.result(timeout=60)
    info = await doomed.info()
    assert (info.subject, info.stop.cause) == ("carol", "ended_by_server")
    assert "session_ended" in [event.get("reason") for event in stack.audit]
    with pytest.raises(DelegationRefused):
        await jobs.outlive.enqueue(token, tokens=1)
    await refreshed(spared, times=(await spared.info()).refreshes + 1)
    await spared.cancel()


async def refreshed(job, times):
    async with asyncio.timeout(60):
        while (info := await job.info()).refreshes < times:
            assert info.state in ("queued", "running", "waiting")
            await asyncio.sleep(0.05)
