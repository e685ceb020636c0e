"""What `lsrd lab demo` must show, however lsrd was installed."""

import os
import re
import subprocess
import sys

from tests.support.requirements import require
from tests.support.sandbox import Sandbox
from tools import demo_picture

CONTROL_PLANE = [
    r"adjacency +up +10\.0\.1\.2 on to-r2",
    r"peer +up +10\.255\.0\.2:0",
    r"fec +up +10\.255\.0\.3/32",
    r"10\.255\.0\.3/32 +\d+ +10\.255\.0\.2:0 +\d+",
    r"adjacency +down +10\.0\.1\.2 on to-r2",
    r"peer +down +10\.255\.0\.2:0",
    r"fec +down +10\.255\.0\.3/32",
]
DATA_PLANE = [r"lsrd ping 10\.255\.0\.3/32", r"lsrd trace 10\.255\.0\.3/32", r"100 received"]


def assert_shows(output, patterns):
    assert [pattern for pattern in patterns if not re.search(pattern, output)] == [], output
    assert "Traceback" not in output


def install_and_run_demo(requirement, directory, *options):
    """Install lsrd as a user would, away from the checkout, and watch its demo."""
    require("uv")
    places = {"UV_TOOL_DIR": str(directory / "tools"), "UV_TOOL_BIN_DIR": str(directory / "bin")}
    python = os.environ.get("LSRD_TEST_PYTHON") or os.path.realpath(sys.executable)
    subprocess.run(
        ["uv", "tool", "install", "--python", python, *options, requirement],
        env=os.environ | places,
        cwd=directory,
        check=True,
    )
    with Sandbox() as sandbox:
        printed = sandbox.run(directory / "bin/lsrd", "lab", "demo", cwd=directory)
        assert_shows(printed, CONTROL_PLANE + DATA_PLANE)
        assert_shows(demo_picture.picture(printed), [r">push \d+<", r">10\d counted<", r">pop \d+<", "egress answered"])
        assert sandbox.run("ip", "netns") == ""
