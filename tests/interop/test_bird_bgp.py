"""BIRD's iBGP across a core without BGP, by the recipe in docs/bgp.md."""

import pytest

from tests.interop.bgp_core import Bird, line, sites, wait_reaches
from tests.support import LDP, MPLS, wait_for, wait_until_equal
from tests.support.mpls import problems

pytestmark = pytest.mark.needs("root", "bird", "ping")


def test_marked_routes_follow_lsps_and_unmarked_ones_bring_a_warning(lab):
    a, b, c = line(lab, "bpf")
    bird_a, bird_c = Bird(lab, a, c), Bird(lab, c, a)
    lab.start()
    wait_reaches(a, c)
    table = [f"172.16.{n}.0/24" for n in range(200)]
    bird_c.networks += table
    bird_c.reconfigure()
    expected = [
        {"address": c.loopback, "routes": 201, "status": "lsp", "fec": f"{c.loopback}/32"},
        {"address": c.loopback6, "routes": 1, "status": "lsp", "fec": f"{c.loopback6}/128"},
    ]
    wait_until_equal(lambda: sorted(a.gnmi.get(f"{MPLS}/lsrd-mpls:bird")["next-hop"], key=str), expected)

    def advertised():
        return set(a.labels(b.loopback, "advertised"))

    assert f"{c.loopback}/32" in advertised() and advertised().isdisjoint([*table, *sites(c)])
    assert problems(a, "BIRD") == []

    b.ip(f"route replace {c.loopback6} via {lab.links[1].b.address6} proto bgp")  # which LDP does not label
    lacking = f"{MPLS}/lsrd-mpls:bird/next-hop[address={c.loopback6}]/reason"
    wait_for(lambda: "there is no LSP" in (a.gnmi.get(lacking) or ""))

    bird_a.recipe = bird_a.recipe.replace("source = RTS_BGP", "false")
    bird_a.reconfigure()
    wait_for(lambda: advertised() > set(table) and problems(a, "host-routes-only"))
    a.gnmi.update(f"{LDP}/global/lsrd-ldp:host-routes-only", True)
    hosts = {prefix for node in (a, b, c) for prefix in (f"{node.loopback}/32", f"{node.loopback6}/128")}
    wait_until_equal(advertised, hosts)
    wait_until_equal(lambda: problems(a, "BIRD"), [])
