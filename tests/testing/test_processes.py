"""Child processes, and the embedded Redis."""

import asyncio
import os
import signal
import subprocess
import sys

import pytest
from redis.asyncio import Redis

from walkaway._base.errors import ConfigError, Unavailable
from walkaway.testing import _redis, child_process, redis_server
from walkaway.testing._redis import RedisProcess

PARENT = """
import asyncio, redis
from walkaway.testing import child_process, redis_server

async def main():
    async with redis_server() as url:
        with child_process("/bin/sh", "-c", "sleep 600 & wait"):
            try:
                print(url, flush=True)
                await asyncio.sleep(600)
            finally:
                print(redis.Redis.from_url(url).ping(), flush=True)

asyncio.run(main())
"""


async def is_listening(url):
    try:
        _, writer = await asyncio.open_connection("127.0.0.1", int(url.split(":")[2][:-2]))
    except OSError:
        return False
    writer.close()
    return True


@pytest.mark.parametrize(
    ("number", "last_words"), [(signal.SIGINT, b"True\n"), (signal.SIGKILL, b"")]
)
async def test_children_end_with_their_parent_and_no_sooner(number, last_words, tmp_path):
    with subprocess.Popen(
        [sys.executable, "-c", PARENT],
        env={**os.environ, "TMPDIR": str(tmp_path)},
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as parent:
        url = parent.stdout.readline().decode().strip()
        os.killpg(parent.pid, number)
        # The grandchild holds this pipe too, so it ends only when that has gone.
        assert parent.stdout.read() == last_words
    async with asyncio.timeout(30):
        while await is_listening(url):  # noqa: ASYNC110
            await asyncio.sleep(0.01)


def test_the_block_hands_over_the_process_itself():
    with child_process("/bin/sh", "-c", "echo $$; exit 3", stdout=subprocess.PIPE) as process:
        assert (int(process.stdout.read()), process.wait()) == (process.pid, 3)


async def test_a_killed_server_comes_back_with_its_port_and_data():
    async with RedisProcess("--appendonly", "yes", "--appendfsync", "always") as server:
        async with Redis.from_url(url := server.url) as client:
            await client.set("kept", 1)
        server.kill()
        assert not await is_listening(url)
        await server.start()
        async with Redis.from_url(url) as client:
            assert await client.get("kept") == b"1"
    assert not server.folder.exists()


async def test_a_port_lost_to_another_server_is_replaced_unless_it_was_asked_for():
    async with RedisProcess() as first:
        second = RedisProcess()
        second.port = first.port
        async with second:
            assert second.port != first.port
        with pytest.raises(Unavailable, match="already in use"):
            await RedisProcess(port=first.port).__aenter__()


async def test_with_no_server_to_run_the_configured_url_is_used(monkeypatch):
    async with redis_server() as own:
        monkeypatch.setattr(_redis, "find_server", lambda: None)
        monkeypatch.setenv("WALKAWAY_REDIS_URL", own)
        async with redis_server() as url:
            assert url == own
    monkeypatch.delenv("WALKAWAY_REDIS_URL")
    with pytest.raises(ConfigError, match="WALKAWAY_REDIS_URL"):
        await redis_server().__aenter__()
