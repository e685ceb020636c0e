"""Fixtures for every test, and `@pytest.mark.needs("root", "frr", "tshark", ...)`."""

import contextlib
import os
import sys
from pathlib import Path

import pytest

os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"  # lsrd and gnmic are there
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each of the many processes would compile lsrd again
os.environ.setdefault("GRPC_VERBOSITY", "ERROR")
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")  # every child execs at once

pytest.register_assert_rewrite("tests.support")
pytest_plugins = ["tests.support.schema_use"]

_LOG_LINES = 60
_open_labs = []


def pytest_configure(config):
    config.addinivalue_line("markers", "needs(*needs): skip without root, frr or a program; fail under CI=true")


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    from tests.support import require

    for marker in item.iter_markers("needs"):
        require(*marker.args)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.failed:
        for node in (node for lab in _open_labs for node in lab.nodes):
            if lines := node.log().splitlines()[-_LOG_LINES:]:
                report.sections.append((f"log of {type(node).__name__} {node.name}", "\n".join(lines)))
    return report


@contextlib.contextmanager
def _lab():
    from tests.support import ManagedLab, require

    require("root", "ip")
    with ManagedLab() as lab:
        _open_labs.append(lab)
        try:
            yield lab
        finally:
            _open_labs.remove(lab)


@pytest.fixture
def lab():
    """An empty lab for one test. Its logs are shown if the test fails."""
    with _lab() as lab:
        yield lab


@pytest.fixture(scope="module")
def module_lab():
    """An empty lab for a module-scoped fixture to fill."""
    with _lab() as lab:
        yield lab
