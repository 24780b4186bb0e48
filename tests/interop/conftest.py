"""Our issuer between an `oidc-provider` and an API that checks tokens with `oauth4webapi`."""

import contextlib
import shutil
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pytest

from walkaway.issuer import Issuer
from walkaway.testing import child_process
from walkaway.testing._issuers import ISSUER_KEYS
from walkaway.testing._policy import Policy
from walkaway.testing._serving import server_thread, url_of
from walkaway.testing._site import temporary_site

HERE = Path(__file__).parent


@pytest.fixture(scope="session", autouse=True)
def _node_packages():
    if not shutil.which("node") or not (HERE / "node_modules").is_dir():
        pytest.fail("These tests need Node 20 or later and their npm packages: run `make interop`.")


@contextlib.contextmanager
def node_server(script, issuer_url):
    with child_process("node", HERE / script, issuer_url, stdout=subprocess.PIPE) as process:
        url = next((line for line in process.stdout if line.startswith(b"http://")), None)
        assert url, f"{script} did not start"
        yield url.decode().strip()


@pytest.fixture(scope="session")
async def stack():
    async with contextlib.AsyncExitStack() as exits:
        site = await exits.enter_async_context(temporary_site(None))
        url = url_of(site.issuer)
        api = exits.enter_context(node_server("api.js", url))
        provider = exits.enter_context(node_server("provider.js", url))
        upstream = f'[[upstreams]]\nissuer = "{provider}"\nlogout_audiences = ["webapp"]\n'
        policy = site.folder / "policy.toml"
        policy.write_text(Policy(token_lifetime=2).as_toml(api) + upstream)
        audit = []
        issuer = Issuer(
            url,
            redis_url=site.redis_url,
            policy=policy,
            keys=site.folder / ISSUER_KEYS,
            audit=audit.append,
        )
        thread = await exits.enter_async_context(server_thread())
        exits.push_async_callback(lambda: thread.call(issuer.close()))
        await exits.enter_async_context(thread.serve({site.issuer: issuer}))
        env = {**site.env(), "WALKAWAY_RESOURCES": f'{{"docs": "{api}"}}'}
        yield SimpleNamespace(issuer=issuer, api=api, provider=provider, env=env, audit=audit)
