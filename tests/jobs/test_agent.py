"""The ready agent job, and API routes as tools."""

import pytest
from pydantic_ai import UsageLimits

from tests.support.agent_models import Script, asked
from tests.support.harness import BOTH, PATIENCE, READ, WRITE, failure_of
from walkaway import InvalidInput
from walkaway_jobs.agent import agent_job, api_tool


def tool(route, scope=READ, **parameters):
    return api_tool("call", route, scope=scope, description="A route.", parameters=parameters)


@pytest.fixture
async def start(app, shared_sandbox, user):
    async def start(**options):
        function = agent_job(app, scopes=BOTH, **options)
        return await function.enqueue(await shared_sandbox.user_token(user), prompt="Go.")

    async with app.worker():
        yield start


@pytest.fixture
def requests(shared_sandbox, user):
    return lambda: [r for r in shared_sandbox.requests if r.subject == user and r.status != 401]


async def test_with_no_model_a_scripted_one_says_so_and_calls_nothing_unasked(start, requests):
    job = await start(tools=[tool("GET /documents")])
    assert "scripted model" in await job.result(PATIENCE)
    assert requests() == []


async def test_the_environment_names_the_model(start, monkeypatch):
    monkeypatch.setenv("WALKAWAY_MODEL", "test")
    assert await (await start()).result(PATIENCE) == "success (no tool calls)"


async def test_an_unknown_model_fails_the_job_by_name(start):
    assert "nobody" in await failure_of(await start(model="nobody:knows"))


async def test_arguments_go_to_the_query_beside_the_routes_own(start, requests):
    script = Script([("call", {"from": "a&b=c"})])
    parameters = {"from": str, "folder": (str, "q3"), "cursor": (str | None, None)}
    job = await start(model=script.model, tools=[tool("GET /documents?limit=1", **parameters)])
    await job.result(PATIENCE)
    assert [r.query for r in requests()] == [{"limit": "1", "from": "a&b=c", "folder": "q3"}]
    assert '"folder":"q3"' in script.told[0]


async def test_a_write_waits_for_approval_and_has_an_idempotency_key(start, shared_sandbox, user):
    tools = [tool("POST /comments", WRITE, text=str)]
    job = await start(tools=tools, script=[("call", {"text": "Olá"})])
    [approval] = await asked(job)
    assert approval.arguments == {"text": "Olá"}
    await job.signal(approval.name, True)
    await job.result(PATIENCE)
    [comment] = [c for c in shared_sandbox.comments if c.subject == user]
    assert (comment.body, bool(comment.idempotency_key)) == ({"text": "Olá"}, True)


@pytest.mark.parametrize("part", ["..", "../comments", "", "a\\b"])
async def test_an_argument_cannot_leave_its_route(start, requests, part):
    tools = [tool("GET /documents/{part}", part=str)]
    job = await start(tools=tools, script=[("call", {"part": part})])
    assert "call: retried" in await job.result(PATIENCE)
    assert requests() == []


async def test_the_apis_refusal_is_told_to_the_model(start, requests):
    script = Script([("call", {"part": "7?x=#"})])
    job = await start(model=script.model, tools=[tool("GET /documents/{part}", part=str)])
    await job.result(PATIENCE)
    assert script.told == ["The API answered 404: Not Found"]
    assert [(r.path, r.query) for r in requests()] == [("/documents/7?x=#", {})]


async def test_a_long_reply_is_cut_short_and_says_so(start):
    script = Script([("call", {"folder": "long " * 200})])
    job = await start(model=script.model, tools=[tool("GET /documents?limit=250", folder=str)])
    await job.result(PATIENCE)
    assert script.told[0].endswith("[cut short: ask for less]")
    assert len(script.told[0]) < 100_100


async def test_usage_is_limited(start):
    limits = UsageLimits(request_limit=2)
    job = await start(tools=[tool("GET /comments")], script=[("call", {})] * 9, usage_limits=limits)
    assert "request_limit of 2" in await failure_of(job)


@pytest.mark.parametrize(
    "route", ["/documents", "FETCH /documents", "GET //127.0.0.1/x", "GET /documents/{id}"]
)
def test_a_wrong_route_is_refused(route):
    with pytest.raises(InvalidInput):
        tool(route)
