"""Which FECs a prefix selects, against ipaddress."""

import ipaddress
import random

import pytest

from agent.models.selection import Selection, in_address_order
from agent.ordering import natural_order
from ipc import fec as fecs

CHANCE = random.Random(1)
NETWORKS = {
    kind((base + CHANCE.getrandbits(13), bits - CHANCE.choice([*range(16), bits])), strict=False)
    for kind, base, bits in ((ipaddress.IPv4Network, 10 << 24, 32), (ipaddress.IPv6Network, 10 << 24, 128))
    for _ in range(1000)
}
TABLE = {fecs.parse(str(network)): network for network in NETWORKS}


def test_a_prefix_selects_itself_and_what_lies_within_it_in_order():
    for prefix in [fecs.parse("0.0.0.0/0"), fecs.parse("::/0"), *sorted(TABLE)[::13]]:
        outer = TABLE[prefix]
        expected = [str(inner) for inner in NETWORKS if inner.version == outer.version and inner.subnet_of(outer)]
        found = in_address_order(Selection(prefix).within(TABLE.keys))
        assert [str(TABLE[fec]) for fec in found if fec in TABLE] == sorted(expected, key=natural_order)


@pytest.mark.parametrize(("prefix", "count"), [("10.0.0.1", 1), ("10.0.1.0/24", 511), ("2001:db8::/127", 3)])
def test_a_small_prefix_does_not_read_the_table(prefix, count):
    assert len(set(Selection(fecs.parse(prefix)).within(pytest.fail))) == count
