import asyncio
import json
import os
import subprocess
import sys
from pathlib import Path

import pyotp

from tests.support import operated_jobs as jobs
from tests.support.operated_jobs import once
from walkaway.issuer import add_user
from walkaway.testing import Sandbox, child_process
from walkaway.testing._issuers import USERS

APP = "tests.support.operated_jobs:app"


async def add_step_up_user(sandbox, name):
    async def add():
        path = sandbox._site.folder / USERS
        secret = add_user(path, name, "correct horse", totp=True, step_up_only=True)
        sandbox._issuer.reload()
        return pyotp.TOTP(secret)

    return await sandbox._call(add())


async def stopped(site, user):
    return await once(await jobs.confidential.enqueue(await site.user_token(user)), "stopped")


async def test_the_way_back_in_with_real_processes(tmp_path):
    async with Sandbox() as sandbox:
        authenticator = await add_step_up_user(sandbox, "alice")
        env = {**os.environ, **sandbox.env, "XDG_STATE_HOME": str(tmp_path)}
        where = {"env": env, "cwd": Path(__file__).parents[2]}
        program = sys.executable, "-m", "walkaway"

        async def run(*arguments, stdin=""):
            how = {"input": stdin, "capture_output": True, "text": True, "timeout": 90}
            return await asyncio.to_thread(subprocess.run, [*program, *arguments], **how, **where)

        with child_process(*program, "worker", APP, **where):
            await run("login", "alice", stdin="correct horse\n")
            first = await run("enqueue", APP, "confidential", "--follow", "--json")
            job = json.loads(first.stdout)
            assert (first.returncode, job["stop"]["cause"]) == (3, "needs_user")
            second = await run("resume", job["id"], "-f", "--json", stdin=authenticator.now())

    assert "One-time code" in second.stderr
    assert "Password" not in second.stderr
    assert (second.returncode, json.loads(second.stdout)["result"]) == (0, 7)
    assert [comment.body["text"] for comment in sandbox.comments] == ["starting", "done"]


async def test_one_step_up_serves_several_jobs_and_a_wrong_code_none(command, site):
    authenticator = await add_step_up_user(site, "bea")
    one, two = await stopped(site, "bea"), await stopped(site, "bea")
    assert (await command("resume", one.id, stdin="correct horse\nwrong\n")).code == 1
    assert (await one.info()).state == "stopped"

    await command("resume", one.id, stdin=f"correct horse\n{authenticator.now()}\n")
    assert (await command("resume", two.id)).out == f"Resumed {two.id}.\n"
    assert [await one.result(60), await two.result(60)] == [7, 7]


async def test_another_users_login_is_not_used(command, site):
    await site.add_user("cy", "correct horse")
    await command("login", "cy", stdin="correct horse\n")
    ran = await command("resume", (await stopped(site, "di")).id)
    assert ran.code == 1
    assert "acts as di" in ran.err
    assert "No password was given" in ran.err


async def test_a_token_must_be_of_the_jobs_own_user(command, site):
    job = await stopped(site, "ed")
    resume = "resume", job.id, "--token-file", "-", "--follow"
    assert "another user" in (await command(*resume, stdin=await site.user_token("eve"))).err
    ran = await command(*resume, stdin=await site.user_token("ed", acr="mfa"))
    assert ran.code == 0
    assert "announce" not in ran.err  # only what happens after the resume is drawn


async def test_a_job_that_cannot_resume_asks_nothing(command, site):
    job = await once(await jobs.approval.enqueue(await site.user_token("flo")), "waiting")
    ran = await command("resume", job.id)
    assert ran.err.endswith("is waiting. Only a stopped or failed job can resume.\n")


async def test_a_job_with_no_scopes_resumes_with_no_token(command):
    job = await once(await jobs.broken.enqueue(None), "failed")
    ran = await command("resume", job.id, "--follow")
    assert ran.code == 4
    assert "throw failed" in ran.err
