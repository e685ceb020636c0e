import subprocess
import sys

import pytest

from tests.support import REPOSITORY
from tests.support.demo import install_and_run_demo


@pytest.mark.interop
@pytest.mark.needs("root", "uv", "git")
@pytest.mark.skipif(not (REPOSITORY / ".git").exists(), reason="not a git checkout")
def test_the_demo_runs_on_the_lowest_versions_that_pyproject_allows(tmp_path):
    lowest = lowest_versions(tmp_path / "lowest.txt")
    install_and_run_demo(f"git+{REPOSITORY.as_uri()}", tmp_path, "--constraints", lowest)


def lowest_versions(file):
    """Write the constraints. Given to the install itself, lowest-direct would mean only lsrd."""
    options = ["-q", "--resolution", "lowest-direct", "--python", sys.executable, "-o", file]
    subprocess.run(["uv", "pip", "compile", *options, REPOSITORY / "pyproject.toml"], check=True)
    return file
