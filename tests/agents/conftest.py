import pytest

from tests.support.agent_servers import Mcp, OpenAI, serving
from walkaway import App


@pytest.fixture
async def start(app, shared_sandbox, user):
    """Enqueue as this test's user, with a worker running."""

    async def start(function):
        return await function.enqueue(await shared_sandbox.user_token(user))

    async with app.worker():
        yield start


@pytest.fixture(scope="session")
async def shared_mcp(shared_sandbox):
    async with Mcp(shared_sandbox).running() as server:
        yield server


@pytest.fixture
def mcp(shared_mcp):
    shared_mcp.reset()
    yield shared_mcp
    shared_mcp.gate.set()


@pytest.fixture
async def mcp_app(mcp, shared_sandbox, queue):
    async with App(shared_sandbox.settings(queue=queue, resources=mcp.resources)) as app:
        yield app


@pytest.fixture
async def openai():
    server = OpenAI()
    async with serving(server.app) as url:
        server.url = f"{url}/v1"
        yield server
