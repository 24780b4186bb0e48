import pytest

from tests.support.paged_api import Exporter, paged_api
from walkaway import App


@pytest.fixture
async def api():
    async with paged_api() as api:
        yield api


@pytest.fixture
async def exporter(api, shared_sandbox, queue, tmp_path):
    app = App(shared_sandbox.settings(queue=queue, resources={"api": api.url}))
    exporter = Exporter(app, tmp_path / "root")
    async with app.worker():
        yield exporter
