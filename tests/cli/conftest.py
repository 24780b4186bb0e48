import asyncio
import io
import json
import sys
from dataclasses import dataclass

import pytest

from tests.support.operated_jobs import working_sandbox
from walkaway._cli.main import main


@dataclass
class Ran:
    code: int
    out: str
    err: str

    @property
    def data(self):
        return json.loads(self.out)


@pytest.fixture(scope="module")
async def site():
    async with working_sandbox() as sandbox:
        yield sandbox


@pytest.fixture
def command(site, monkeypatch, capsys, tmp_path):
    """Runs the real entry point in this process, which is far quicker than starting one."""
    for name, value in {**site.env, "XDG_STATE_HOME": str(tmp_path)}.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.chdir(tmp_path)

    def exit_code():
        try:
            main()
        except SystemExit as exit:
            if not isinstance(exit.code, str):
                return exit.code or 0
            print(exit.code, file=sys.stderr)
            return 1
        return 0

    async def run(*arguments, stdin=""):
        monkeypatch.setattr(sys, "argv", ["walkaway", *map(str, arguments)])
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin.encode())))
        capsys.readouterr()
        return Ran(await asyncio.to_thread(exit_code), *capsys.readouterr())

    return run
