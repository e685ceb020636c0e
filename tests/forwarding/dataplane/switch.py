"""A data plane in a lab node, driven directly, without the rest of lsrd."""

import asyncio
import fcntl
import socket

from forwarding.dataplane import Action, Group, Interface, Kind, Path
from forwarding.dataplane.choose import open_dataplane
from ipc import fec
from ipc.fec_table import FecTable
from tests.forwarding.dataplane.frames import packed

SIOCGIFHWADDR = 0x8927


def link_facts(end):
    """The ifindex and the MAC address of one end of a link."""
    with end.node.entered(), socket.socket(type=socket.SOCK_DGRAM) as probe:
        answer = fcntl.ioctl(probe, SIOCGIFHWADDR, end.interface.encode().ljust(40, b"\0"))
        return socket.if_nametoindex(end.interface), answer[18:24]


class Switch:
    """Has the methods of its data plane, which it calls inside the node's namespace."""

    def __init__(self, lab, node, name):
        self.node, self.name = node, name
        self.links = [link for link in lab.links if node in (link.a.node, link.b.node)]
        self.plane = None

    def __getattr__(self, name):
        def inside(*arguments, **options):
            with self.node.entered():
                return getattr(self.plane, name)(*arguments, **options)

        return inside

    def open(self):
        with self.node.entered():
            self.plane = open_dataplane(self.name, self.node.directory)
        self.labels = FecTable("labels")
        self.plane.follow_labels(self.labels)
        for link in self.links:
            self.describe(link)
            far = self.far(link)
            for address in (far.address, far.address6):
                self.set_neighbor(self.ifindex(link), packed(address), link_facts(far)[1])
        return self

    def take_over(self):
        with self.node.entered():
            asyncio.run(self.plane.take_over())

    def far(self, link):
        return link.b if link.a.node is self.node else link.a

    def ifindex(self, link):
        return link_facts(link[self.node])[0]

    def describe(self, link, *, mtu=1500, mpls_input=True, **more):
        end = link[self.node]
        ifindex, mac = link_facts(end)
        addresses = {"ipv4": packed(end.address), "ipv6": packed(end.address6)}
        self.set_interface(Interface(ifindex, end.interface, mac, mtu, mpls_input, **addresses, **more))

    def path(self, link, *labels, version=4, **more):
        far = self.far(link)
        return Path(self.ifindex(link), packed(far.address if version == 4 else far.address6), labels, **more)

    def read(self, kind):
        return {key: self.lookup(kind, key) for key in list(self.keys(kind))}

    def install(self, kind, keys, action):
        with self.node.entered():
            return self.plane.install(kind, keys, Group(action))

    def install_ldp(self, kind, keys, fecs, action, labels, name="group", peers=None):
        """Entries of a named group, whose paths take their top labels from the first columns of `labels`."""
        for peer, column in labels.items():
            self.labels[peer].set_many(list(fecs), list(column))
        with self.node.entered():
            return self.plane.install(
                kind, keys, Group(action, name, peers or tuple(labels)[: len(action.paths)]), fecs
            )

    def label(self, label, *paths, **more):
        assert self.install(Kind.LABEL, [label], Action(paths, **more)) == {}

    def prefix(self, prefix, *paths, **more):
        assert self.install(Kind.PREFIX, [fec.parse(prefix)], Action(paths, **more)) == {}

    def empty(self):
        for kind in Kind:
            self.sweep(kind, lambda key: False)
        for column in self.labels.columns():
            column.clear()
        self.set_ttl_propagate(True)
        for link in self.links:
            self.describe(link)
