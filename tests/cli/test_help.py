import subprocess
import sys

import typer

from walkaway._cli.main import build

# Not pydantic: typer itself loads it to parse a command's options.
HEAVY = {"aiohttp", "arq", "cryptography", "httpx", "jinja2", "joserfc", "redis"}
HEAVY |= {"pydantic_ai", "pydantic_settings", "starlette", "uvicorn", "uvloop"}

EVERY_HELP = """
import sys, typer
from walkaway._cli.main import build
cli = typer.main.get_command(build())
for words in [[], *([name] for name in cli.commands)]:
    assert not cli.main([*words, "--help"], standalone_mode=False)
print(*sys.modules, file=sys.stderr)
"""


def test_help_loads_no_heavy_module():
    ran = subprocess.run(
        [sys.executable, "-c", EVERY_HELP], capture_output=True, text=True, check=True
    )
    loaded = set(ran.stderr.split())
    assert "walkaway._cli.commands.jobs" in loaded
    assert not loaded & HEAVY


def test_every_command_says_what_it_does():
    commands = typer.main.get_command(build()).commands
    assert {"enqueue", "jobs", "show", "cancel", "signal", "resume"} <= commands.keys()
    assert [name for name, command in commands.items() if not command.help] == []
