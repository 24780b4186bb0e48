"""The three examples of docs/verify.md run as they are written."""

import re
from pathlib import Path

import httpx
import pytest
from aiohttp import test_utils, web

PAGE = Path(__file__).parents[2] / "docs" / "verify.md"
SET_UP, *EXAMPLES = re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.S)


async def ask(app, headers):
    if isinstance(app, web.Application):
        async with test_utils.TestClient(test_utils.TestServer(app)) as client:
            return [await (await client.get("/documents", headers=h)).json() for h in headers]
    transport = httpx.ASGITransport(app)
    async with httpx.AsyncClient(transport=transport, base_url="http://api.example") as client:
        return [(await client.get("/documents", headers=h)).json() for h in headers]


@pytest.mark.parametrize("example", EXAMPLES, ids=["fastapi", "asgi", "plain"])
async def test_an_example_admits_a_reader_and_no_one_else(example, signer, verifier):
    names = {}
    exec(SET_UP, names)
    names["verifier"] = verifier
    exec(example, names)
    headers = [signer.headers(), signer.headers(signer.token(scope="other"))]
    admitted, refused = await ask(names["app"], headers)
    assert admitted == {"user": "alice", "through": "worker"}
    assert "insufficient_scope" in str(refused)
