"""compose.yaml as processes: its own commands and environment, with only the addresses changed.

| In a container | Here |
|---|---|
| A service's name, `localhost`, `0.0.0.0` | 127.0.0.1 |
| A port | A free one |
| `/data/NAME`, `/tmp` | The service's own folder, with links to only the volumes that it mounts |
| `/opt/walkaway`, `/opt/deploy` | What the Dockerfile's build stage installs, from its context |
"""

import contextlib
import os
import re
import shutil
import subprocess
import sys
from dataclasses import dataclass

import yaml

from tests.support.harness import ROOT
from walkaway.testing import child_process
from walkaway.testing._redis import free_port

COMPOSE = yaml.safe_load((ROOT / "compose.yaml").read_text())
SERVICES = COMPOSE["services"]
DOCKERFILE = (ROOT / "Dockerfile").read_text().replace("\\\n", " ")

_PLACES = re.compile(
    rf"(?P<host>(?<=//)(?:{'|'.join(SERVICES)}|localhost)(?=:)|^0\.0\.0\.0$)"
    r"|(?P<port>\b(?:6379|840\d)\b)|^/(?:data|tmp)\b|^(?P<image>/opt/deploy)"
)


def build(folder):
    """Copy what .dockerignore lets through, and run the build stage's RUN line on it."""
    source = folder / "src"
    source.mkdir()
    for name in re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.M):
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__py*"))
        else:
            shutil.copy(ROOT / name, source / name)
    command = re.search(r"^RUN (.*)", DOCKERFILE, re.M)[1]
    command = re.sub(r"(/src|/opt/walkaway)\b", rf"{folder}\1", command)
    path = f"{os.path.dirname(sys.executable)}{os.pathsep}{os.environ['PATH']}"
    subprocess.run(["sh", "-c", command], env={**os.environ, "PATH": path}, check=True)


@dataclass
class Container:
    name: str
    stack: "Stack"
    root: os.PathLike
    ports: dict
    process: subprocess.Popen | None = None

    def local(self, text):
        def replace(found):
            if found["image"]:
                return f"{self.stack.image}/src/deploy"
            if not (found["host"] or found["port"]):
                return f"{self.root}{found[0]}"
            if not self.stack.on_loopback:
                return found[0]
            return "127.0.0.1" if found["host"] else str(self.ports[found["port"]])

        return _PLACES.sub(replace, text)

    @property
    def env(self):
        own = SERVICES[self.name].get("environment", {})
        path = f"{self.stack.image}/opt/walkaway/bin{os.pathsep}{self.stack.system_path}"
        return {"PATH": path, **{name: self.local(value) for name, value in own.items()}}

    @property
    def log(self):
        return (self.root / "log").read_text()

    def exec(self, *command, stdin="", check=True):
        done = subprocess.run(
            [self.local(word) for word in command],
            env=self.env,
            cwd=self.root,
            input=stdin,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0 or not check, done.stderr
        return done

    def healthy(self):
        _, *command = SERVICES[self.name]["healthcheck"]["test"]
        return self.exec(*command, check=False).returncode == 0

    def start(self):
        command = [self.local(word) for word in SERVICES[self.name]["command"]]
        if self.name == "redis":  # what its image and its network would settle
            command += ["--bind", "127.0.0.1", "--port", str(self.ports["6379"])]
            command += ["--dir", self.local("/data")]
        with (self.root / "log").open("ab") as log:
            self.process = self.stack.running.enter_context(
                child_process(*command, env=self.env, cwd=self.root, stdout=log, stderr=log)
            )


class Stack:
    """With `on_loopback=False`, addresses stay as written: for commands that connect to nothing."""

    def __init__(self, image, folder, *, on_loopback=True):
        self.image, self.folder, self.on_loopback = image, folder, on_loopback
        self.system_path = f"{os.path.dirname(shutil.which('redis-server'))}:{os.defpath}"
        self.running = contextlib.ExitStack()
        self.ports = {port: free_port() for port in ("6379", "8400", "8401", "8402")}
        for volume in COMPOSE["volumes"]:
            (folder / "volumes" / volume).mkdir(parents=True)
        self.containers = {
            name: [self._create(name, n) for n in range(spec.get("deploy", {}).get("replicas", 1))]
            for name, spec in SERVICES.items()
        }

    def __getitem__(self, name):
        return self.containers[name][0]

    def _create(self, name, number):
        root = self.folder / f"{name}-{number}"
        (root / "tmp").mkdir(parents=True)
        for mount in SERVICES[name].get("volumes", ()):
            volume, target, *_ = mount.split(":")
            link = root / target.lstrip("/")
            link.parent.mkdir(exist_ok=True)
            link.symlink_to(self.folder / "volumes" / volume)
        return Container(name, self, root, {**self.ports, "8403": free_port()})
