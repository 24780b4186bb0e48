import contextlib
import itertools
import re

import httpx
import pytest
from starlette.applications import Starlette
from starlette.routing import Mount

from tests.support.operated_jobs import PASSWORD, app, working_sandbox
from walkaway.dashboard import Dashboard

_addresses = (f"127.0.0.{n}" for n in itertools.count(2))


class Visitor(httpx.AsyncClient):
    async def submit(self, page, action, **fields):
        """Send a form as a browser would, with the proof that `page` carries."""
        proof = re.search(r'name="csrf" value="(\w+)"', (await self.get(page)).text)[1]
        return await self.post(action, data={"csrf": proof, **fields})

    async def sign_in(self, password=PASSWORD, action="/login"):
        return await self.submit("/login", action, password=password)


@pytest.fixture(scope="module")
async def site():
    async with working_sandbox() as sandbox:
        yield sandbox


@pytest.fixture
async def visit(site):
    """Visitors of a dashboard that is mounted at /ops. Each has an address of its own."""
    async with contextlib.AsyncExitStack() as stack:

        async def visit(*, of=app, scheme="http", **options):
            mounted = Mount("/ops", Dashboard(of, **{"password": PASSWORD, **options}))
            transport = httpx.ASGITransport(
                Starlette(routes=[mounted]), client=(next(_addresses), 1)
            )
            visitor = Visitor(transport=transport, base_url=f"{scheme}://127.0.0.1/ops")
            return await stack.enter_async_context(visitor)

        yield visit


@pytest.fixture
async def operator(visit):
    visitor = await visit()
    await visitor.sign_in()
    return visitor
