"""ASGI applications served from a thread, so that they answer while the caller's loop is busy."""

import asyncio
import contextlib
import socket
import threading
from collections.abc import AsyncIterator, Coroutine, Mapping
from typing import Any, TypeVar

import uvicorn
from starlette.types import ASGIApp, Receive, Scope, Send
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from walkaway._base.errors import Unavailable

T = TypeVar("T")


def listen(port: int = 0) -> socket.socket:
    """A loopback socket that already queues connections."""
    # asyncio turns Nagle's algorithm off only for sockets that name their protocol.
    listener = socket.socket(socket.AF_INET, socket.SOCK_STREAM, socket.IPPROTO_TCP)
    try:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(("127.0.0.1", port))
        listener.listen(2048)
    except OSError as error:
        listener.close()
        raise Unavailable(f"Cannot listen on 127.0.0.1:{port}: {error.strerror}.") from None
    return listener


def url_of(listener: socket.socket) -> str:
    return f"http://127.0.0.1:{listener.getsockname()[1]}"


class ServerThread:
    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop

    async def call(self, work: Coroutine[Any, Any, T]) -> T:
        """Run `work` on the servers' loop."""
        return await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(work, self._loop))

    @contextlib.asynccontextmanager
    async def serve(self, apps: Mapping[socket.socket, ASGIApp]) -> AsyncIterator[None]:
        """Serve each application on its listener."""
        by_address = {listener.getsockname(): app for listener, app in apps.items()}

        async def dispatch(scope: Scope, receive: Receive, send: Send) -> None:
            with contextlib.suppress(asyncio.CancelledError):  # uvicorn would log a traceback
                await by_address[scope["server"]](scope, receive, send)

        config = _Config(dispatch, http=_Protocol, ws="none", lifespan="off", proxy_headers=False)
        server = _Server(config)
        try:
            await self.call(server.start(list(apps)))
            yield
        finally:
            await self.call(server.stop())


@contextlib.asynccontextmanager
async def server_thread() -> AsyncIterator[ServerThread]:
    loop = asyncio.new_event_loop()

    def run() -> None:
        with asyncio.Runner(loop_factory=lambda: loop):
            loop.run_forever()

    thread = threading.Thread(target=run, name="walkaway-sandbox", daemon=True)
    thread.start()
    try:
        yield ServerThread(loop)
    finally:
        loop.call_soon_threadsafe(loop.stop)
        await asyncio.to_thread(thread.join)


class _Server(uvicorn.Server):
    """In place of `serve`, which writes to the caller's log and takes its time to stop."""

    _ticking: asyncio.Task[None] | None = None

    async def start(self, listeners: list[socket.socket]) -> None:
        self.config.load()
        self.lifespan = self.config.lifespan_class(self.config)
        await self.startup(listeners)
        self._ticking = asyncio.create_task(self.main_loop())  # it keeps `Date` current

    async def stop(self) -> None:
        """Hang up at once: nobody waits for a slow page when the sandbox closes."""
        if self._ticking is None:
            return
        for listener in self.servers:
            listener.close()
        await asyncio.sleep(0.005)  # for connections that were just accepted
        for connection in list(self.server_state.connections):
            connection.shutdown()
        tasks = [self._ticking, *self.server_state.tasks]
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks, timeout=5)


class _Config(uvicorn.Config):
    def configure_logging(self) -> None:
        """Logging is the caller's."""


class _Protocol(HttpToolsProtocol):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.access_log = False  # uvicorn's own switch for this changes a global logger

    def shutdown(self) -> None:
        self.transport.abort()
