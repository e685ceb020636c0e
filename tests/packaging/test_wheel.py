"""LSRD_TEST_PYTHON names another interpreter for the installation."""

import subprocess

import pytest

from tests.support import REPOSITORY
from tests.support.demo import install_and_run_demo


@pytest.mark.needs("root", "uv")
def test_wheel_runs_the_demo(tmp_path):
    subprocess.run(["uv", "build", "--wheel", "--out-dir", tmp_path, REPOSITORY], check=True)
    (wheel,) = tmp_path.glob("*.whl")
    install_and_run_demo(wheel, tmp_path)
