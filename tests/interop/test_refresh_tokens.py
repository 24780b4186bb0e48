"""Mode `refresh_token` against `oidc-provider`, with `oauth4webapi` as the API's verifier."""

import json
from types import SimpleNamespace

import httpx
import pytest

from tests.interop import jobs
from tests.interop.browser import Browser
from tests.interop.conftest import node_server
from tests.support.harness import BOTH, PATIENCE, READ, WRITE, settings_from, stop_of, until
from walkaway import App
from walkaway._oauth.keys import SigningKey


@pytest.fixture(scope="module")
def servers():
    key = SigningKey.generate()
    with (
        node_server("refreshing_provider.js", json.dumps(key.public_jwk)) as provider,
        node_server("api.js", provider) as api,
        httpx.Client(base_url=f"{provider}/test", trust_env=False) as control,
    ):
        yield SimpleNamespace(provider=provider, api=api, key=key, control=control)


@pytest.fixture
async def app(servers, draft_env):
    settings = settings_from(
        draft_env,
        mode="refresh_token",
        issuer=servers.provider,
        client_id="worker",
        client_key=servers.key.private_pem(),
        resources={"docs": servers.api},
    )
    async with App(settings) as app:
        yield app


@pytest.fixture
def outlive(app):
    @app.job(scopes=BOTH)
    async def outlive(ctx, tokens: int) -> list[dict]:
        await ctx.step("watch", jobs.watch, tokens, scope=READ, attempts=1)
        return [
            await ctx.step("read", jobs.ask, "GET", "/documents", scope=READ),
            await ctx.step("write", jobs.ask, "POST", "/comments", scope=WRITE),
        ]

    return outlive


async def test_a_job_outlives_three_tokens_and_gives_its_grant_back(servers, app, outlive, user):
    async with app.worker():
        job = await outlive.enqueue(Browser(servers.provider).sign_in(user), 4)
        read, write = await job.result(PATIENCE)
        await until(lambda: servers.control.get(f"/grants/{user}").json() is False)
    assert (read["scope"], write["scope"]) == (READ, WRITE)
    assert (write["sub"], write["act"]) == (user, {"sub": "worker"})
    events = servers.control.get("/events").json()
    assert "use_dpop_nonce" in events
    assert events.count(f"rotated {user}") == (await job.info()).refreshes >= 5


async def test_a_job_stops_cleanly_when_its_grant_is_revoked(servers, app, outlive, user, logs):
    async with app.worker():
        job = await outlive.enqueue(Browser(servers.provider).sign_in(user), 1000)
        await until(lambda: logs.named("token.refreshed", job))
        assert servers.control.delete(f"/grants/{user}").json() is True
        assert (await stop_of(job)).cause == "ended_by_server"
    assert len(logs.named("job.stopped", job)) == 1
    assert not logs.named("step.retrying") + logs.named("token.refresh_failed")
