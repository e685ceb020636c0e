"""A real router with a scripted peer on either side, for the tests in this directory that need sockets and gNMI."""

import contextlib
from functools import partial

import pytest

from lab import wait_until_equal
from lab.peer import ScriptedPeer
from tests.support import LDP, ldp_config


class Net:
    """The router connects to `low`, and `high` connects to it. Their interfaces are called to-r."""

    def __init__(self, lab):
        self.lab = lab
        self.low, self.router, self.high = lab.host("low"), lab.router("r"), lab.host("high")
        self.links = lab.chain(self.low, self.router, self.high)
        lab.add_routes()
        lab.start()
        self.gnmi = self.router.gnmi
        for name in self.router.interfaces:  # the kernel may take a second to report a carrier
            wait_until_equal(
                partial(self.gnmi.get, f"/ietf-interfaces:interfaces/interface[name={name}]/oper-status"), "up"
            )
        self.cleanup = contextlib.ExitStack()

    def configure(self, *updates, root=None, **options):
        """Replace the LDP configuration, and merge `updates` into it and `root` into the whole, in one Set."""
        merged = {f"{LDP}/{path}": value for update in updates for path, value in update.items()}
        self.gnmi.set(replace={LDP: ldp_config(self.router, **options)}, update=(root or {}) | merged)

    def peer(self, node, version=4, **options):
        transport = node.loopback if version == 4 else node.loopback6
        return self.cleanup.enter_context(ScriptedPeer(node.loopback, node.netns, transport, **options))

    def establish(self, node, version=4, key=b"", **init):
        peer = self.peer(node, version, key=key)
        peer.send_hellos("to-r")
        return peer.establish(self.router.loopback, self.router.loopback6 if version == 6 else None, **init)


@pytest.fixture(scope="module")
def _net(module_lab):
    return Net(module_lab)


@pytest.fixture
def net(_net):
    with _net.cleanup:
        yield _net
    sets = ("/ietf-key-chain:key-chains", "/ietf-routing-policy:routing-policy")
    _net.gnmi.delete("/ietf-routing:routing/control-plane-protocols", *sets)
