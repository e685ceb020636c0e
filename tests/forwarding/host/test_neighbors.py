"""Resolving a next hop leaves the kernel's entry as its owner made it."""

import asyncio
import contextlib

import pytest

from forwarding.api import NextHop
from forwarding.host.links import Host
from forwarding.host.neighbors import Neighbors
from forwarding.netlink.socket import Netlink
from lab import wait_for
from tests.forwarding.dataplane.frames import packed
from tests.forwarding.dataplane.switch import link_facts
from tests.forwarding.lfib.recording_plane import RecordingPlane


@pytest.fixture(scope="module")
def link(module_lab):
    link = module_lab.link(module_lab.host("router"), module_lab.host("other"))
    wait_for(lambda: link.a.node.ping(link.b.address, "-I", link.a.address))
    return link


def resolve(link, method, address):
    async def main():
        plane = RecordingPlane()
        plane.needs_neighbors = True
        with Netlink() as netlink, contextlib.closing((host := Host(netlink)).events):
            neighbors = Neighbors(host, plane, netlink)
            getattr(neighbors, method)(NextHop(link_facts(link.a)[0], packed(address)))
            neighbors.close()

    with link.a.node.entered():
        asyncio.run(main())


@pytest.mark.parametrize("method", ["follow", "solicit"])
@pytest.mark.parametrize("family", ["address", "address6"])
@pytest.mark.parametrize(
    ("entry", "kept"),
    [
        ("nud permanent", ["PERMANENT"]),
        ("nud noarp", ["NOARP"]),
        ("nud noarp extern_learn", ["NOARP", "extern_learn"]),
        ("nud stale extern_learn", ["extern_learn"]),
        ("nud none managed", ["managed"]),
    ],
)
def test_an_entry_keeps_its_state_and_flags(link, method, family, entry, kept):
    router, address = link.a.node, getattr(link.b, family)
    name = f"{address} dev {link.a.interface}"
    router.ip(f"neighbour replace {name} lladdr {link_facts(link.b)[1].hex(':')} {entry}")
    resolve(link, method, address)
    shown = router.ip(f"neighbour show {name} nud all").split()
    router.ip(f"neighbour delete {name}")
    assert set(kept) <= set(shown) and "STALE" not in shown


@pytest.mark.parametrize("method", ["follow", "solicit"])
def test_a_missing_entry_is_resolved(link, method):
    link.a.node.ip(f"neighbour flush dev {link.a.interface}")
    resolve(link, method, link.b.address6)
    assert wait_for(lambda: "REACHABLE" in link.a.node.ip(f"neighbour show {link.b.address6}"))
