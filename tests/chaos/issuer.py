"""Our issuer as a process, which drops replies on SIGUSR1 and keeps a record of revocations."""

import json
import signal
import sys
import time
from pathlib import Path
from urllib.parse import parse_qs

import jwt
import uvicorn

from walkaway.issuer import Issuer

DROPS_A_SIGNAL = 3


def make_issuer(url, redis_url, folder):
    files = {"policy": folder / "policy.toml", "keys": folder / "keys.json"}
    return Issuer(url, redis_url=redis_url, audit=lambda event: None, **files)


class Unreliable:
    def __init__(self, issuer, record):
        self._issuer, self._record, self._to_drop = issuer, record, 0

    def arm(self, *_):
        self._to_drop += DROPS_A_SIGNAL

    async def __call__(self, scope, receive, send):
        body, dropped = bytearray(), False

        async def listen():
            message = await receive()
            body.extend(message.get("body", b""))
            return message

        async def reply(message):
            nonlocal dropped
            if message.get("status") == 200 and scope["path"] == "/token" and self._to_drop:
                self._to_drop, dropped = self._to_drop - 1, True
                self._note("dropped", None)
                send.__self__.transport.abort()  # uvicorn's request cycle
            elif message.get("status") == 200 and scope["path"] == "/revoke":
                [handle] = parse_qs(body.decode())["token"]
                self._note(
                    "revoked", jwt.decode(handle, options={"verify_signature": False})["sub"]
                )
            if not dropped:
                await send(message)

        await self._issuer(scope, listen, reply)

    def _note(self, event, subject):
        line = json.dumps({"event": event, "subject": subject, "time": time.time()})
        print(line, file=self._record, flush=True)


if __name__ == "__main__":
    port, redis_url, folder = int(sys.argv[1]), sys.argv[2], Path(sys.argv[3])
    with (folder / "issuer.jsonl").open("a") as record:
        app = Unreliable(make_issuer(f"http://127.0.0.1:{port}", redis_url, folder), record)
        signal.signal(signal.SIGUSR1, app.arm)
        uvicorn.run(app, port=port, lifespan="off", log_level="critical")
