"""What compose.yaml and the Dockerfile say."""

import re
import subprocess
import sys

from tests.deploy.stack import COMPOSE, DOCKERFILE, SERVICES
from tests.support.harness import ROOT


def fits_the_schema(path):
    command = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec"]
    return subprocess.run([*command, path]).returncode == 0


def test_the_file_fits_the_compose_schema_and_a_misspelt_one_does_not(tmp_path):
    misspelt = tmp_path / "compose.yaml"
    misspelt.write_text((ROOT / "compose.yaml").read_text().replace("read_only", "readonly"))
    assert fits_the_schema(ROOT / "compose.yaml")
    assert not fits_the_schema(misspelt)


def test_only_the_dashboard_is_published_and_only_on_loopback():
    published = {name: spec["ports"] for name, spec in SERVICES.items() if "ports" in spec}
    assert published == {"dashboard": ["127.0.0.1:8402:8402"]}
    assert SERVICES["redis"]["networks"] == ["private"]
    assert COMPOSE["networks"]["private"]["internal"]


def test_the_image_runs_as_a_user_who_owns_every_mount_point():
    assert re.findall(r"^USER (.*)", DOCKERFILE, re.M) == ["10001:10001"]
    owned = re.search(r"install -d -o walkaway .*", DOCKERFILE)[0].split()
    ours = [spec for spec in SERVICES.values() if "build" in spec]
    assert {mount.split(":")[1] for spec in ours for mount in spec.get("volumes", ())} <= {*owned}


def test_each_service_gets_only_its_own_secrets():
    def mounted_by(volume):
        return {
            name
            for name, spec in SERVICES.items()
            if any(mount.startswith(f"{volume}:") for mount in spec.get("volumes", ()))
        }

    assert mounted_by("issuer") == {"keys", "issuer"}
    assert mounted_by("worker") == {"keys", "worker"}
    assert mounted_by("vault") == {"keys", "worker", "dashboard"}
