"""Fixtures for every test, the markers `needs` and `interop`, and the options that select by them."""

import collections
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
_LAB_FIXTURES = {"lab", "module_lab"}
_open_labs = []


def pytest_addoption(parser):
    # Not `-m`, since tests/test_schema_use.py takes that for a partial run, which it cannot judge.
    parser.addoption("--no-interop", action="store_true", help="leave out the tests that are marked interop")
    parser.addoption("--quick", action="store_true", help="also leave out those that need root or another program")


def pytest_configure(config):
    config.addinivalue_line("markers", "needs(*needs): skip without root, frr or a program; fail under CI=true")
    config.addinivalue_line("markers", "interop: a slow run against another program, for `make interop` alone")
    if config.option.quick:
        from tests.support import requirements

        requirements.quick_run = True


def _is_left_out(item, option):
    if item.get_closest_marker("interop"):
        return option.no_interop or option.quick
    return option.quick and _cost(item) > 0


def _cost(item):
    """2 for a test that boots a guest, 1 for one that needs root or another program, and otherwise 0."""
    needs = {need for marker in item.iter_markers("needs") for need in marker.args}
    return 2 if "qemu-system-x86_64" in needs else bool(needs or _LAB_FIXTURES.intersection(item.fixturenames))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    left_out = {item for item in items if _is_left_out(item, config.option)}
    config.hook.pytest_deselected(items=list(left_out))
    items[:] = [item for item in items if item not in left_out]
    # The slowest files start first, or one worker would still be busy when the others have ended.
    costs = collections.defaultdict(int)
    for item in items:
        costs[item.path] = max(costs[item.path], _cost(item))
    items.sort(key=lambda item: -costs[item.path])


def pytest_terminal_summary(terminalreporter, config):
    if config.option.quick:
        terminalreporter.write_line("Tests that need root or another program were left out: `make test` runs them.")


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
