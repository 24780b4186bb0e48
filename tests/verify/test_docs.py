"""The examples of docs/verify.md run as they are written."""

import re
from pathlib import Path

import httpx
import pytest
from aiohttp import test_utils, web

from tests.support.client_issued import private_pem
from tests.support.draft_rules import new_key
from walkaway.verify import AccessDenied

PAGE = Path(__file__).parents[2] / "docs" / "verify.md"
SET_UP, *EXAMPLES, GRANTS = re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.S)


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


async def test_the_example_with_grants_offers_their_scheme(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("docs-api.pem").write_text(private_pem(new_key()))
    names = {}
    exec(GRANTS, names)
    with pytest.raises(AccessDenied) as caught:
        await names["verifier"].verify("GET", "/", {})
    assert "Grant realm" in caught.value.headers["WWW-Authenticate"]
