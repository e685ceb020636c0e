"""TCP with veth's default offloads over LSPs whose labels the kernel pushes. That takes act_mpls, and so a guest.

The data planes are driven directly, since four whole routers would take many minutes to start there.
"""

import socket

from bench.packets import gigabits_per_second
from bench.testbed import Options, Samples
from forwarding.dataplane import Action, Group, Interface, Kind, Path
from forwarding.dataplane.choose import open_dataplane
from ipc import fec
from lab.network import End, Lab
from lab.node import Node

_TURN_SECONDS = 0.15
_INNER_LABEL = 500


class _Switch:
    """The data plane that `auto` picks, on a node without lsrd."""

    def __init__(self, lab: Lab, node: Node) -> None:
        self.node, self._hops = node, dict[Node, tuple[int, bytes]]()
        with node.entered():
            self.plane = open_dataplane("auto", node.directory)
            for near, far in (ends for link in lab.links for ends in ((link.a, link.b), (link.b, link.a))):
                if near.node is node:
                    hop = self._hops[far.node] = socket.if_nametoindex(near.interface), socket.inet_aton(far.address)
                    self.plane.set_interface(Interface(hop[0], near.interface, _mac(near), 1500, mpls_input=True))
                    self.plane.set_neighbor(*hop, _mac(far))

    def install(self, kind: Kind, key: int, towards: Node | None, labels: tuple[int, ...] = ()) -> None:
        paths = (Path(*self._hops[towards], labels),) if towards else ()
        with self.node.entered():
            if failed := self.plane.install(kind, [key], Group(Action(paths))):
                raise RuntimeError(failed)


def tcp(options: Options) -> Samples:
    """One connection across four routers under one label and under two, in turns with a row that has no labels."""
    with Lab() as plain_lab, Lab() as lab:
        plain, nodes = _row_of_four(plain_lab), _row_of_four(lab)
        switches = [_Switch(lab, node) for node in nodes]
        for _ in range(options.runs):
            yield "tcp plain in guest", gigabits_per_second(plain[0], plain[-1], _TURN_SECONDS)
            for inner in ((), (_INNER_LABEL,)):
                _install_lsp(switches, 100, inner)
                _install_lsp(switches[::-1], 200, inner)
                yield f"tcp under {1 + len(inner)} in guest", gigabits_per_second(nodes[0], nodes[-1], _TURN_SECONDS)
        if not all(switch.plane.counters(Kind.LABEL) for switch in switches):
            raise RuntimeError("a router has switched no label")
        for switch in switches:
            with switch.node.entered():
                switch.plane.close()


def _install_lsp(switches: list[_Switch], label: int, inner: tuple[int, ...]) -> None:
    """Impose, swap and pop. The last router pops an inner label."""
    first, second, third, last = switches
    first.install(Kind.PREFIX, fec.parse(f"{last.node.loopback}/32"), second.node, (label, *inner))
    second.install(Kind.LABEL, label, third.node, (label + 1,))
    third.install(Kind.LABEL, label + 1, last.node)
    last.install(Kind.LABEL, _INNER_LABEL, None)


def _row_of_four(lab: Lab) -> list[Node]:
    nodes = [lab.host(f"r{number}") for number in range(1, 5)]
    lab.chain(*nodes)
    lab.add_routes([4])
    return nodes


def _mac(end: End) -> bytes:
    return bytes.fromhex(end.node.ip_json(f"link show {end.interface}")[0]["address"].replace(":", ""))
