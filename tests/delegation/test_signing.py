"""What `step.http` sends, and where."""

import asyncio
import contextlib
import json

import httpx
import pytest
from aiohttp import web

from tests.support.draft_server import Reply
from tests.support.harness import BOTH, PATIENCE, READ, WRITE, failure_of, one_step_job, read_once

INVALID_TOKEN = {"WWW-Authenticate": 'DPoP error_description="a, \\"b\\"", error="invalid_token"'}


@pytest.fixture
def outcome(draft, draft_app):
    async def run(fn, scope=READ, **options):
        function = one_step_job(draft_app, fn, scope=scope, **{"attempts": 1, **options})
        async with draft_app.worker():
            return await (await function.enqueue(draft.user_token("alice"))).result(PATIENCE)

    return run


@contextlib.asynccontextmanager
async def stranger(answer):
    """Another origin, by host name, since aiohttp's cookie jar ignores addresses."""
    seen = []

    async def handle(request):
        seen.append(request.headers)
        return answer()

    runner = web.ServerRunner(web.Server(handle, access_log=None))
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0).start()
    try:
        yield f"http://localhost:{runner.addresses[0][1]}", seen
    finally:
        await runner.cleanup()


async def test_a_step_with_no_scope_has_no_credentials(draft, outcome):
    async def get(step):
        return (await step.http.get("/documents")).status_code

    assert await outcome(get, scope=None) == 401
    assert not any(
        {"authorization", "dpop"} & set(c.headers) for c in draft.calls if c.kind == "api"
    )
    assert draft.refreshes() == 0


async def test_job_code_cannot_see_the_token_in_a_request_or_an_error(draft, outcome):
    draft.drop("api")

    async def look(step):
        with pytest.raises(httpx.ReadError) as broken:
            await step.http.get("/")
        reply, error = await step.http.get("/"), broken.value
        assert (error.__cause__, error.__context__) == (None, None)
        return [*reply.request.headers, *error.request.headers, *step.http.headers]

    assert not {"authorization", "dpop"} & set(await outcome(look))
    assert len(draft.seen("api")) == 2  # aiohttp did not send the first again by itself


async def test_an_echoed_token_does_not_reach_the_error_or_the_log(draft, draft_app, logs):
    async def echo(call, proceed):
        return Reply(400, call.headers["authorization"] + call.headers["dpop"])

    async def careless(step):
        raise ValueError((await step.http.get("/")).text)

    draft.intercept("api", echo)
    async with draft_app.worker():
        function = one_step_job(draft_app, careless, attempts=1)
        error = await failure_of(await function.enqueue(draft.user_token("alice")))
    assert "[redacted]" in error
    assert "eyJ" not in error + logs.text


@pytest.mark.parametrize("path", ["/a?b=c#d", "/caf%C3%A9/a%2Fb", "/a b/\u00e9", "/x/../y", "//a"])
async def test_htu_is_the_url_as_it_is_sent(draft, outcome, path):
    async def get(step):
        return (await step.http.get(draft.api_url + path)).status_code

    assert await outcome(get) == 200


async def test_a_redirect_within_the_origin_is_signed_anew(draft, outcome):
    draft.fail("api", 307, headers={"Location": "/moved"})

    async def post(step):
        return (await step.http.post("/comments", content=b"body")).status_code

    assert await outcome(post, WRITE) == 200
    assert [(c.path, c.body) for c in draft.seen("api")] == [
        ("/comments", b"body"),
        ("/moved", b"body"),
    ]


async def test_another_origin_gets_no_credentials_and_cannot_aim_them(draft, outcome):
    def back():
        return web.Response(status=302, headers={"Location": f"{draft.api_url}/aimed"})

    async with stranger(back) as (url, seen):
        draft.fail("api", 302, headers={"Location": url})

        async def get(step):
            return [(await step.http.get(where)).status_code for where in ("/", url, "/")]

        assert await outcome(get) == [401, 401, 200]
    assert len(seen) == 2
    for name in ("Authorization", "DPoP", "Transfer-Encoding"):
        assert not any(name in headers for headers in seen)


async def test_one_jobs_cookie_is_never_sent_for_another(draft_app):
    async with stranger(lambda: web.Response(headers={"Set-Cookie": "who=first"})) as (url, seen):

        async def twice(step):
            async with step.http as client:  # and closing it must not close the shared pool
                await client.get(url)
                await client.get(url)

        function = one_step_job(draft_app, twice, scopes=None, scope=None)
        async with draft_app.worker():
            for _ in range(2):
                await (await function.enqueue(None)).result(PATIENCE)
    assert [headers.get("Cookie") for headers in seen] == [None, "who=first"] * 2


async def test_two_hundred_refused_requests_cause_one_refresh(draft, outcome, logs):
    refused = []

    async def refuse_the_first_token(call, proceed):
        refused.append(call.claims["jti"])
        return Reply(401, "", INVALID_TOKEN) if call.claims["jti"] == refused[0] else proceed()

    async def many(step):
        return sum(await asyncio.gather(*(read_once(step) for _ in range(200))))

    draft.intercept("api", refuse_the_first_token, times=None)
    assert await outcome(many, BOTH["docs"], attempts=3) == 200 * 200
    assert [line.trigger for line in logs.named("token.refreshed")] == ["rejected"]


async def test_an_api_that_always_answers_401_cannot_drain_the_refreshes(draft, draft_app):
    draft.fail("api", 401, headers=INVALID_TOKEN, times=None)

    async def get(step) -> int:
        return (await step.http.get("/")).status_code

    @draft_app.job(scopes=BOTH)
    async def body(ctx):
        for turn in range(4):
            assert await ctx.step(f"get-{turn}", get, scope=BOTH["docs"]) == 401
            await ctx.sleep(f"pause-{turn}", 0.05)

    async with draft_app.worker():
        await (await body.enqueue(draft.user_token("alice"))).result(PATIENCE)
    assert draft.refreshes() == 1


@pytest.mark.parametrize("error", ["use_dpop_nonce", "invalid_dpop_proof"])
async def test_a_refused_proof_earns_no_refresh_and_bounded_retries(draft, outcome, error):
    draft.fail("api", 401, headers={"WWW-Authenticate": f'DPoP error="{error}"'}, times=None)

    async def get(step):
        return (await step.http.get("/")).status_code

    assert await outcome(get, BOTH["docs"]) == 401
    assert draft.refreshes() == 0
    assert len(draft.seen("api")) <= 5


async def test_a_streamed_upload_that_meets_a_nonce_challenge_is_sent_whole_once(
    draft, outcome, logs
):
    async def upload(step):
        async def chunks():
            for number in range(3):
                yield json.dumps(number).encode()

        return (await step.http.post("/upload", content=chunks())).status_code

    assert await outcome(upload, WRITE, attempts=3) == 200
    assert [call.body for call in draft.seen("api")] == [b"012"]
    assert "a streamed body cannot be sent twice" in logs.named("step.retrying")[0].error


async def test_a_large_body_arrives_whole(draft, outcome):
    async def upload(step):
        return (await step.http.post("/upload", content=bytes(500_000))).status_code

    assert await outcome(upload, WRITE) == 200
    assert [call.body for call in draft.seen("api")] == [bytes(500_000)]


async def test_a_small_file_upload_gets_past_a_nonce_challenge(draft, outcome):
    async def upload(step):
        return (await step.http.post("/upload", files={"file": b"content"})).status_code

    assert await outcome(upload, WRITE) == 200
    assert draft.seen("api")[0].body.count(b"content\r\n") == 1
