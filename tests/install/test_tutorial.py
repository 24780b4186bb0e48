"""docs/tutorial.md, followed from top to bottom in an empty folder."""

import contextlib
import os
import re
import shlex
import subprocess
import sys

import pytest

from tests.support.harness import ROOT, until
from walkaway.testing import child_process

BLOCKS = re.compile(r"(?:ave this as `(\S+)`:\n\n)?```(\w+)\n(.*?)```", re.S)
LEFT_RUNNING = ("walkaway dev --token-lifetime", "walkaway worker")


def shows(output, expected):
    """Each line that the page shows is there, in order. Only times of day and durations differ."""
    lines = [re.escape(line) for line in expected.splitlines() if line != "..."]
    pattern = re.sub(r"\d\d:\d\d:\d\d|\d+\\\.\d+s", r"[\\d:.s]+", r"$.*^".join(lines))
    return re.search(f"^{pattern}$" if lines else "", output, re.S | re.M)


class Terminals:
    """A new shell for each command, after the lines that set a terminal up."""

    def __init__(self, folder, running):
        self.folder, self.running, self.set_up = folder, running, ""
        python = os.path.dirname(os.path.realpath(sys.executable))
        own = {name: value for name, value in os.environ.items() if "WALKAWAY" not in name}
        self.env = {**own, "PATH": f"{python}{os.pathsep}{os.defpath}", "COLUMNS": "120"}

    async def type(self, command, expected):
        shell, log = ("bash", "-c", self.set_up + command), self.folder / f"{hash(command)}.log"
        with log.open("w") as file:
            options = {"env": self.env, "cwd": self.folder, "stdout": file, "stderr": file}
            if command.startswith(LEFT_RUNNING):
                process = self.running.enter_context(child_process(*shell, **options))
                await until(lambda: shows(log.read_text(), expected) or process.poll() is not None)
            else:
                code = subprocess.run(shell, **options).returncode
                assert code == (3 if "stopped" in expected else 0), log.read_text()
        assert shows(log.read_text(), expected), f"$ {command}\n{log.read_text()}"
        last = command.rpartition("&& ")[2]
        if last.startswith(("cd ", ". ")):
            self.set_up += f"{last} && "


@pytest.mark.timeout(400)
async def test_every_command_of_the_tutorial_prints_what_the_page_shows(repository, tmp_path):
    page = (ROOT / "docs" / "tutorial.md").read_text()
    page = page.replace("/path/to/walkaway", shlex.quote(str(repository)))
    with contextlib.ExitStack() as running:
        terminals = Terminals(tmp_path, running)
        for name, language, text in BLOCKS.findall(page):
            if name:
                (tmp_path / "reports" / name).write_text(text)
                continue
            assert language == "console", f"This block is neither saved nor typed:\n{text}"
            for typed in re.split(r"^\$ ", text, flags=re.M)[1:]:
                command, _, expected = typed.partition("\n")
                await terminals.type(command, expected)
    assert (tmp_path / "reports" / ".pytest_cache").exists()  # the last step was reached
