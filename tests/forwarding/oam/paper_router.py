"""A router whose forwarding manager is a few dicts."""

from forwarding import api
from forwarding.api import NextHop, NextHopGroup, Operation, RouteKind
from forwarding.api.inspection import Downstream, FecState, Lsp
from forwarding.oam.router import Router
from ipc import fec as fecs

IN, LEFT, RIGHT, PLAIN = 2, 3, 4, 5  # interfaces; the last has no MPLS
HERE, LOOPBACK, SENDER = bytes([10, 0, 2, 1]), bytes([10, 255, 0, 2]), bytes([12, 4, 4, 4])
OWN, FAR, OTHER = map(fecs.parse, ("10.255.0.2/32", "10.255.0.9/32", "10.255.0.8/32"))
SWAPPED, OTHERS, TO_PLAIN, POPPED = 100, 101, 102, 103


def finish(coroutine):
    """The result of a coroutine that never has to wait."""
    try:
        coroutine.send(None)
    except StopIteration as stop:
        return stop.value
    raise AssertionError("it waited")


def hop(ifindex):
    return NextHop(ifindex, bytes([10, 0, ifindex, 2]))


def lsp(owner, *interfaces, operation=Operation.SWAP, in_interface=""):
    downstream = tuple(Downstream(hop(ifindex), f"eth{ifindex}", 1500, (200 + ifindex,)) for ifindex in interfaces)
    return Lsp(owner, "", operation, None, None, in_interface, downstream, "")


class PaperRouter(Router):
    def __init__(self):
        super().__init__()
        self.host.interfaces.set(1, api.Interface(name="lo", up=True, loopback=True))
        for ifindex in (1, IN, LEFT, RIGHT, PLAIN):
            address = LOOPBACK if ifindex == 1 else bytes([10, 0, ifindex, 1])
            self.host.addresses.set((ifindex, address, 24), api.Address(ifindex, address, 24))
            if ifindex != 1:
                self.host.interfaces.set(ifindex, api.Interface(name=f"eth{ifindex}", up=True))
        self.mpls_mtus.update(dict.fromkeys((IN, LEFT, RIGHT), 1500))
        self.ldp_interfaces = {IN}
        self.bindings = {OWN: 3, FAR: SWAPPED, OTHER: OTHERS}
        self.entries = {
            SWAPPED: lsp("ldp", LEFT, RIGHT),
            OTHERS: lsp("ldp", LEFT),
            TO_PLAIN: lsp("static", PLAIN),
            POPPED: lsp("static", operation=Operation.POP_LOOKUP),
        }

    async def find_label(self, label, ifindex):
        return self.entries.get(label)

    async def find_fec(self, fec, ifindex=0):
        route = NextHopGroup(RouteKind.CONNECTED if fec == OWN else RouteKind.REMOTE)
        return FecState(route, self.bindings.get(fec), None, None, ifindex in self.ldp_interfaces, fec == OWN)

    async def find_branches(self, flows):
        """Even flows go left: by the entropy label if there is one, else by the destination."""
        keys = [flow.labels[2] if flow.labels[1:2] == (7,) else flow.destination[-1] for flow in flows]
        return [hop(RIGHT if key % 2 else LEFT) for key in keys]
