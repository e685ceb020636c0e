"""An LFIB in memory, whose inputs a test sets by hand."""

import ipaddress

from forwarding import api
from forwarding.api import NextHop, NextHopGroup, RouteKind
from forwarding.host.links import Host
from forwarding.host.neighbors import Neighbors
from forwarding.interning import Interned
from forwarding.lfib.manager import LfibManager, Tables
from ipc import fec
from ipc.fec_table import ABSENT, FecIndex

PREFIX = fec.parse("192.0.2.0/24")


def packed(text):
    return ipaddress.ip_address(text).packed


HOPS = {"a": NextHop(101, packed("10.1.0.2")), "b": NextHop(102, packed("10.2.0.2"))}


class Router:
    """Two interfaces, each with an LDP peer of the same name behind it."""

    def __init__(self, netlink, plane):
        index = FecIndex()
        self.plane, self.host, self.rib = plane, Host(netlink), api.Rib(index)
        tables = self.tables = Tables(index, plane.last_in_label)
        self.config, self.ldp, self.state, self.unusable = tables.config, tables.ldp, tables.state, tables.unusable
        self.neighbors = Neighbors(self.host, plane, netlink)
        self.events, self.groups = [], Interned(self.rib.groups)
        self.ldp.settings.value = api.LdpSettings(frozenset(HOPS))
        for name, hop in HOPS.items():
            self.link(name, up=True)
            self.ldp.peers.set(name, api.LdpPeer(frozenset([hop.address])))
        self.lfib = LfibManager(tables, self.host, self.rib, self.neighbors, plane, netlink)
        self.lfib.join.on_events = self._note

    def _note(self, events):
        self.events += [(prefix, "down") for prefix in fec.unpack(events.down)]
        self.events += [(prefix, "up") for prefix in fec.unpack(events.up)]

    def link(self, name, up):
        self.host.interfaces.set(HOPS[name].ifindex, api.Interface(name=name, up=up))

    def route(self, prefix, *hops, kind=RouteKind.REMOTE, **more):
        self.rib.routes.set(prefix, self.groups.number(NextHopGroup(kind, hops, **more)) if hops else ABSENT)

    def bind(self, prefix=PREFIX, **labels):
        for column, label in labels.items():
            self.ldp.labels[column].set(prefix, label)

    def out(self, kind, key):
        action = self.plane.entries.get((kind, key))
        return action and {self.host.name(path.ifindex): path.labels for path in action.paths}

    def paths(self, prefix=PREFIX):
        return self.state.path_sets[self.state.paths.get(prefix)]

    def reason(self, prefix=PREFIX):
        return self.paths(prefix).reason
