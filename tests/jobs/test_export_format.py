"""An export that one release began must go on in every later one."""

import gzip
import json
from pathlib import Path

import pytest

from tests.support.harness import PATIENCE, failure_of
from tests.support.paged_api import BY_CURSOR, ROWS, rows_in
from walkaway import App, Permanent
from walkaway_jobs import Destination, export

SAMPLE = json.loads(Path(__file__).with_name("export_format_1.json").read_text())


@pytest.fixture
async def take_up(api, shared_sandbox, queue, tmp_path):
    """Resumes a job whose step has this checkpoint."""
    app, planted = App(shared_sandbox.settings(queue=queue, resources={"api": api.url})), []

    async def plant(step, checkpoint):
        await step.checkpoint(checkpoint)
        planted.append(True)
        raise Permanent("The earlier release ends here.")

    @app.job
    async def job(ctx, checkpoint):
        if not planted:
            await ctx.step("export.read", plant, checkpoint)
        root = Destination(tmp_path)
        return (await export(ctx, BY_CURSOR, root, "a.csv", scope=None, resource="api")).path

    async def take_up(checkpoint):
        started = await job.enqueue(None, checkpoint)
        await failure_of(started)
        await started.resume(None)
        return started

    async with app.worker():
        yield take_up


async def test_goes_on_from_format_1(api, take_up, tmp_path):
    for name, text in SAMPLE["parts"].items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(gzip.compress(text.encode()))
    path = await (await take_up(SAMPLE["checkpoint"])).result(PATIENCE)
    assert path == "no-user/5f0c1a9be2d34c7788a6b1e0/a.csv"
    assert [row["name"] for row in rows_in(tmp_path / path)] == [
        *("first", "second"),
        *(row["name"] for row in ROWS[20:]),
    ]
    assert api.cursors == ["20"]


async def test_a_later_format_is_left_for_a_later_release(api, take_up):
    job = await take_up({**SAMPLE["checkpoint"], "format": 2})
    assert "Upgrade the workers" in await failure_of(job)
    assert api.requests == []
