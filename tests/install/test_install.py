"""Walkaway as a user gets it: installed by pip, into a new environment outside the checkout."""

import json
import os
import subprocess
import sys
import zipfile

import httpx
import pytest

from tests.support.harness import PATIENCE, WorkerProcess
from walkaway.testing import child_process

pytestmark = pytest.mark.timeout(400)

JOBS = """
from walkaway import App, Context, Step

app = App()

async def count(step: Step) -> int:
    return (await step.http.get("/documents")).raise_for_status().json()["total"]

@app.job(scopes={"docs": "documents:read"})
async def report(ctx: Context) -> int:
    return await ctx.step("count", count, scope="documents:read")
"""
TESTS = """
def test_nothing_to_do_with_walkaway():
    import sys
    assert "walkaway.testing" not in sys.modules

def test_the_fixture(walkaway_sandbox):
    import os
    assert os.environ["WALKAWAY_ISSUER"] == walkaway_sandbox.issuer_url
"""


def run(*command, check=True, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0 or not check, done.stdout + done.stderr
    return done


class Environment:
    def __init__(self, folder, *requirements):
        self.folder, scripts = folder, folder / "venv" / "bin"
        run(sys.executable, "-m", "venv", "--without-pip", folder / "venv")
        pip = (sys.executable, "-m", "pip", "--python", scripts / "python")
        run(*pip, "install", "--no-compile", *requirements)
        self.env = {"PATH": f"{scripts}{os.pathsep}{os.defpath}", "HOME": str(folder)}

    def run(self, *command, env=(), **options):
        return run(*command, env={**self.env, **dict(env)}, cwd=self.folder, **options)


@pytest.fixture(scope="module")
def wheel(repository, tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", folder, repository)
    [wheel] = folder.iterdir()
    return wheel


@pytest.fixture(scope="module")
def base(wheel, tmp_path_factory):
    return Environment(tmp_path_factory.mktemp("base"), wheel, "pytest")


@pytest.fixture(scope="module")
def full(wheel, tmp_path_factory):
    return Environment(tmp_path_factory.mktemp("full"), f"{wheel}[all]", "pytest")


def test_the_wheel_holds_every_file_of_the_two_packages_and_no_other(wheel, repository):
    packed = {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name}
    assert packed == {
        str(path.relative_to(root))
        for root in (repository / "worker", repository / "jobs")
        for path in root.rglob("*")
        if path.is_file()
    }


def assert_the_demo_runs(environment):
    where = environment.run("python", "-c", "import walkaway; print(walkaway.__file__)").stdout
    assert where.startswith(str(environment.folder))
    environment.run("walkaway", "demo")
    assert list((environment.folder / "walkaway-demo").rglob("*.csv"))


def test_the_demo_runs_from_a_wheel_with_every_extra(full):
    assert_the_demo_runs(full)


def test_the_demo_runs_from_a_git_url_with_the_testing_extra(repository, tmp_path):
    assert_the_demo_runs(Environment(tmp_path, f"walkaway[testing] @ git+{repository.as_uri()}"))


async def test_the_base_install_runs_a_worker_with_its_health_port(base, shared_sandbox):
    (base.folder / "jobs.py").write_text(JOBS)
    env = {**base.env, **shared_sandbox.env, "WALKAWAY_LOG_FORMAT": "json"}
    command, log = ("walkaway", "worker", "jobs:app", "--port", "0"), base.folder / "worker.log"
    with log.open("w") as file, child_process(*command, env=env, cwd=base.folder, stderr=file) as p:
        [listening] = await WorkerProcess(p, log).logged("worker.listening")
        done = base.run(
            *("walkaway", "enqueue", "jobs:app", "report", "--token-file", "-", "-f", "--json"),
            env=env,
            input=await shared_sandbox.user_token("alice"),
            timeout=PATIENCE,
        )
        async with httpx.AsyncClient(base_url=f"http://127.0.0.1:{listening['port']}") as http:
            health, metrics = await http.get("/healthz"), await http.get("/metrics")
    assert json.loads(done.stdout)["result"] == 250
    assert (health.status_code, metrics.status_code) == (200, 501)
    assert metrics.text.endswith("install Walkaway with its [metrics] extra.\n")


@pytest.mark.parametrize(
    ("command", "extra"),
    [
        ("demo", "testing"),
        ("dev", "testing"),
        ("issuer init", "issuer"),
        ("issuer serve", "issuer"),
        ("dashboard", "dashboard"),
    ],
)
def test_a_command_that_lacks_its_extra_says_so_in_one_line(base, command, extra):
    done = base.run("walkaway", *command.split(), check=False)
    [line] = done.stderr.splitlines()
    assert (done.returncode, f"[{extra}]" in line) == (1, True), line


@pytest.mark.parametrize(
    ("code", "extra"),
    [
        ("import walkaway.agents", "agents"),
        ("import walkaway.issuer", "issuer"),
        ("import walkaway.testing", "testing"),
        ("import walkaway.verify.fastapi", "fastapi"),
        ("from walkaway.dashboard import Dashboard", "dashboard"),
        ("from walkaway_jobs import Destination; Destination('memory://exports')", "export"),
    ],
)
def test_code_that_lacks_its_extra_ends_by_naming_it(base, code, extra):
    assert f"[{extra}]" in base.run("python", "-c", code, check=False).stderr.splitlines()[-1]


def test_pytest_finds_the_plugin_which_needs_its_extra_only_when_used(base, full):
    for environment in (base, full):
        (environment.folder / "test_mine.py").write_text(TESTS)
    assert "2 passed" in full.run("pytest", "test_mine.py").stdout
    report = base.run("pytest", "test_mine.py", check=False).stdout
    assert "1 passed, 1 error" in report
    assert "install Walkaway with its [testing] extra." in report
