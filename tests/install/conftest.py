import shutil
import subprocess

import pytest

from tests.support.harness import ROOT


@pytest.fixture(scope="session")
def repository(tmp_path_factory):
    """The checkout as it is now, less what git ignores, in a repository of their own."""
    folder = tmp_path_factory.mktemp("repository")
    listing = ("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard")
    for name in subprocess.check_output(listing, cwd=ROOT, text=True).split("\0"):
        if (ROOT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    git = ("git", "-c", "user.name=test", "-c", "user.email=test@example.com")
    for command in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "--message", "Test"]):
        subprocess.run([*git, *command], cwd=folder, check=True, capture_output=True)
    return folder
