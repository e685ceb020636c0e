"""What the tests do with the network of conftest.py."""

from types import SimpleNamespace

from tests.forwarding.dataplane.transfer import Stream
from tests.support import (
    wait_until_equal,
)
from tests.support.pseudowires import (
    pseudowire,
    pseudowire_path,
    reaches,
    state,
    wait_state,
)

PW = pseudowire_path()
CORE_MTU = 1600


def join(net, family="loopback", at_r1=None, at_r3=None):
    """The two Sets."""
    net.r1.gnmi.replace(PW, pseudowire("to-h1", getattr(net.r3, family), **at_r1 or {}))
    net.r3.gnmi.replace(PW, pseudowire("to-h2", getattr(net.r1, family), **at_r3 or {}))


def wait_up(net, **leaves):
    for near, far in ((net.r1, net.r3), (net.r3, net.r1)):
        wait_state(near, oper_status="up", **leaves)
        wait_until_equal(lambda: state(near).get("remote-label"), lambda: state(far).get("local-label"))  # noqa: B023
    assert reaches(net.h1, net.h2.address)


def counted(router, leaf):
    return int(state(router)["statistics"][leaf])


def streams(net):
    ends = [SimpleNamespace(loopback=host.address, socket=host.socket) for host in (net.h1, net.h2)]
    return Stream(*ends), Stream(*ends[::-1])
