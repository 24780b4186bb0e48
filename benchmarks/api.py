"""An API that takes as little CPU from the contenders as it can. Usage: api.py PORT.

It reads the expiry of every token, and puts each hundredth signed request through the verifier.
`GET /counts` tells what it has seen. After `POST /finish` it has no documents.
"""

import asyncio
import functools
import os
import sys
import time
from collections import Counter

import uvloop
from aiohttp import web

from walkaway._oauth.jose import peek
from walkaway.verify import AccessDenied, Verifier

counts: Counter[str] = Counter()


@functools.lru_cache(maxsize=50_000)
def _expiry(token: str) -> float:
    return float(str(peek(token)["exp"]))


async def _answer(verifier: Verifier, request: web.BaseRequest) -> web.Response:
    if request.path == "/counts":
        return web.json_response(counts)
    if request.path == "/finish":
        counts["finished"] = 1
    elif token := request.headers.get("Authorization", "").removeprefix("DPoP "):
        counts["signed"] += 1
        if _expiry(token) <= time.time():
            counts["expired"] += 1
        elif counts["signed"] % 100 == 1:
            try:
                await verifier.verify(request.method, request.raw_path, request.headers)
            except AccessDenied as denial:
                return web.Response(status=401, reason=str(denial))
    else:
        counts["unsigned"] += 1
    body = b'{"total": 0}' if counts["finished"] else b'{"total": 1}'
    return web.Response(body=body, content_type="application/json")


async def _serve(port: int) -> None:
    verifier = Verifier(
        issuer=os.environ["WALKAWAY_ISSUER"],
        audience=f"http://127.0.0.1:{port}",
        redis_url=os.environ["WALKAWAY_REDIS_URL"],
        require_nonce=False,
    )
    server = web.Server(functools.partial(_answer, verifier), access_log=None)
    loop = asyncio.get_running_loop()
    await (await loop.create_server(server, "127.0.0.1", port, backlog=2048)).serve_forever()


if __name__ == "__main__":
    uvloop.run(_serve(int(sys.argv[1])))
