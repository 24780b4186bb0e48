"""The ASGI middleware and the FastAPI dependency."""

import subprocess
import sys
import time
from typing import Annotated

import httpx
import pytest
from fastapi import Depends, FastAPI
from starlette.applications import Starlette
from starlette.responses import JSONResponse
from starlette.routing import Mount, Route

from tests.support.signer import API
from walkaway.verify import Caller, Verifier, VerifyMiddleware
from walkaway.verify.fastapi import Requires


async def documents(request):
    caller = request.state.caller
    caller.require(request.query_params.get("needs", ""))
    return JSONResponse([caller.subject, caller.actor])


async def broken(request):
    raise RuntimeError("a bug in the route")


def starlette_app():
    health = Route("/healthz", JSONResponse("ok"))
    return Starlette(routes=[Route("/documents", documents), Route("/broken", broken), health])


def fastapi_app(verifier):
    app = FastAPI(dependencies=[Depends(Requires(verifier, "documents:read"))])
    stepped_up = Requires(verifier, acr_values="mfa", max_age=600)

    @app.get("/documents")
    async def read(caller: Annotated[Caller, Depends(stepped_up)]):
        return [caller.subject, caller.actor]

    return app


async def get(app, target, headers=None, **options):
    transport = httpx.ASGITransport(app, raise_app_exceptions=False, **options)
    async with httpx.AsyncClient(transport=transport, base_url="http://inside.example") as client:
        return await client.get(target, headers=headers)


@pytest.fixture(params=["around", "within"])
def app(request, verifier):
    options = {"scope": "documents:read", "open_paths": ["/healthz"]}
    if request.param == "around":
        return VerifyMiddleware(starlette_app(), verifier, **options)
    app = starlette_app()
    app.add_middleware(VerifyMiddleware, verifier, **options)
    return app


async def test_the_route_gets_subject_and_actor(app, signer):
    assert (await get(app, "/documents", signer.headers())).json() == ["alice", "worker"]


async def test_only_open_paths_need_no_token(app):
    assert (await get(app, "/healthz")).status_code == 200
    for path in ("/documents", "/healthz/more", "/missing"):
        reply = await get(app, path)
        assert (reply.status_code, reply.headers["www-authenticate"][:10]) == (401, "DPoP algs=")


async def test_scope_is_demanded_by_the_middleware_or_the_route(app, signer):
    by_middleware = await get(app, "/documents", signer.headers(signer.token(scope="other")))
    by_route = await get(app, "/documents?needs=comments:write", signer.headers())
    for reply in (by_middleware, by_route):
        assert (reply.status_code, reply.json()["error"]) == (403, "insufficient_scope")


async def test_the_applications_own_500_still_goes_out(app, signer):
    reply = await get(app, "/broken", signer.headers(htu=f"{API}/broken"))
    assert (reply.status_code, reply.text) == (500, "Internal Server Error")


async def test_the_host_header_is_not_trusted(app, signer):
    reply = await get(app, "/documents", signer.headers(htu="http://inside.example/documents"))
    assert reply.json()["error"] == "invalid_dpop_proof"


@pytest.mark.parametrize(("path", "root_path"), [("/documents", ""), ("/v1/documents", "/v1")])
async def test_a_proxys_prefix_counts_once(signer, path, root_path):
    verifier = Verifier(issuer=signer.url, audience=API, public_url="https://edge.example/v1/")
    headers = signer.headers(htu="https://edge.example/v1/documents")
    reply = await get(
        VerifyMiddleware(starlette_app(), verifier), path, headers, root_path=root_path
    )
    assert reply.status_code == 200


async def test_a_mounted_application_is_checked_by_its_whole_path(signer, verifier):
    app = Starlette(routes=[Mount("/v2", VerifyMiddleware(starlette_app(), verifier))])
    reply = await get(app, "/v2/documents", signer.headers(htu=f"{API}/v2/documents"))
    assert reply.status_code == 200


async def test_a_websocket_needs_a_token_too(signer, verifier):
    seen = []

    async def route(scope, receive, send):
        seen.append(scope["state"]["caller"].subject)

    async def send(message):
        seen.append(message["type"])

    for headers in ({}, signer.headers()):
        raw = [(name.lower().encode(), value.encode()) for name, value in headers.items()]
        scope = {"type": "websocket", "path": "/documents", "headers": raw}
        await VerifyMiddleware(route, verifier)(scope, None, send)
    assert seen == ["websocket.close", "alice"]


@pytest.mark.parametrize("framework", ["starlette", "fastapi", "both"])
async def test_a_success_brings_the_next_nonce(signer, monkeypatch, framework):
    verifier = Verifier(issuer=signer.url, audience=API, require_nonce=True)
    app = starlette_app() if framework == "starlette" else fastapi_app(verifier)
    if framework != "fastapi":
        app = VerifyMiddleware(app, verifier)
    now = time.time()
    token = signer.token(acr="mfa", auth_time=now)
    monkeypatch.setattr(time, "time", lambda: now)
    first = (await get(app, "/documents", signer.headers(token))).headers["dpop-nonce"]
    monkeypatch.setattr(time, "time", lambda: now + 60)
    reply = await get(app, "/documents", signer.headers(token, nonce=first))
    [second] = reply.headers.get_list("dpop-nonce")
    assert (reply.json(), second == first) == (["alice", "worker"], False)


async def test_fastapi_answers_with_the_challenge(signer, verifier):
    app = fastapi_app(verifier)
    reply = await get(app, "/documents", signer.headers())
    assert reply.status_code == 401
    assert 'acr_values="mfa", max_age="600"' in reply.headers["www-authenticate"]
    lacking = signer.headers(signer.token(scope="other"))
    assert (await get(app, "/documents", lacking)).status_code == 403


def test_openapi_shows_the_scheme_and_no_stray_parameter(verifier):
    schema = fastapi_app(verifier).openapi()
    assert schema["components"]["securitySchemes"] == {"DPoP": {"type": "http", "scheme": "dpop"}}
    assert "parameters" not in schema["paths"]["/documents"]["get"]


def test_only_the_dependency_needs_an_extra():
    code = (
        "import sys; sys.modules.update(fastapi=None, starlette=None, uvicorn=None);"
        "import walkaway.verify; print('imported'); import walkaway.verify.fastapi"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.stdout == "imported\n"
    assert "[fastapi] extra" in result.stderr
