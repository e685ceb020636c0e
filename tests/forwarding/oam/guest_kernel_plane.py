"""The cases on the kernel's data plane."""

import contextlib

import pytest

from forwarding.oam.api import Method, Target
from forwarding.oam.codec import ReturnCode
from tests.forwarding.oam.cases import *  # noqa: F403
from tests.forwarding.oam.cases import trace
from tests.forwarding.oam.network import Diamond


@pytest.fixture(scope="module")
def net(module_lab):
    with contextlib.closing(Diamond(module_lab, "kernel")) as diamond:
        yield diamond


@pytest.fixture
def timeout():
    return 2


def test_settings_that_were_undone_from_outside_are_found_at_their_router(net, monkeypatch):
    """The last of the cases, since these routers stay as they are in the seconds before they repair themselves."""
    for name in "as":
        monkeypatch.setattr(net[name].plane, "repair", lambda: None)
    net["a"].node.sysctl("net.mpls.conf.to-s.input", 0)
    assert trace(net).answers == [("a", ReturnCode.NO_LABEL_ENTRY)]
    assert any("net.mpls.conf.to-s.input was set to 0" in found for found in net["a"].do(net["a"].plane.problems))
    net["s"].node.ip("rule delete priority 32765")
    (failed,) = net["s"].run(Method.PING, Target(fec=net.fec("e"), ldp=True))
    assert "the routing rules of lsrd (priority 32765) were removed" in failed.reason
