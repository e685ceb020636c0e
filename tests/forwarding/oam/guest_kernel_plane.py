"""The cases on the kernel's data plane."""

import contextlib

import pytest

from tests.forwarding.oam.cases import *  # noqa: F403
from tests.forwarding.oam.network import Diamond


@pytest.fixture(scope="module")
def net(module_lab):
    with contextlib.closing(Diamond(module_lab, "kernel")) as diamond:
        yield diamond


@pytest.fixture
def timeout():
    return 2
