"""The rules about addresses. tests/forwarding/dataplane holds the BPF programs to the same edge cases."""

from ipaddress import ip_address

import pytest

from forwarding import addresses
from forwarding.dataplane.icmp import error_message
from ipc import fec
from ldp.labels.policy import bindable
from tests.forwarding.dataplane.bench import SOURCE
from tests.forwarding.dataplane.frames import udp
from tests.forwarding.edge_cases import DESTINATIONS, SOURCES


@pytest.mark.parametrize(("destination", "allowed"), DESTINATIONS.items())
def test_which_destinations_enter_an_lsp_and_cause_errors(destination, allowed):
    prefix = fec.parse(destination)
    assert addresses.may_enter_lsp(prefix) == allowed
    assert bool(error_message(b"", udp(SOURCE[fec.version(prefix)], destination), 1400)) == allowed


@pytest.mark.parametrize(("destination", "allowed"), DESTINATIONS.items())
def test_ldp_labels_a_route_exactly_if_it_may_enter_an_lsp(destination, allowed):
    prefix = fec.parse(destination)
    assert (addresses.may_have_route(prefix) and bindable([prefix]) is None) == allowed


@pytest.mark.parametrize(("source", "allowed"), SOURCES.items())
def test_which_sources_get_errors(source, allowed):
    assert bool(error_message(b"", udp(source, SOURCE[ip_address(source).version]), 1400)) == allowed


@pytest.mark.parametrize("prefix", ["0.0.0.0/0", "::/0", "126.0.0.0/7", "224.0.0.0/3", "169.254.0.0/16", "fe80::/9"])
def test_a_prefix_that_has_any_ordinary_address_is_ordinary(prefix):
    assert addresses.may_have_route(fec.parse(prefix)) and addresses.may_enter_lsp(fec.parse(prefix))


@pytest.mark.parametrize("prefix", ["255.255.255.255/32", "::ffff:0:0/96"])
def test_what_enters_no_lsp_may_still_have_a_route(prefix):
    assert addresses.may_have_route(fec.parse(prefix))


def test_the_short_cut_skips_no_rule():
    for prefix in addresses._NO_PEER:
        first, free_bits = fec.address(prefix)[0], max(0, 8 - fec.length(prefix))
        assert set(range(first, first + (1 << free_bits))).isdisjoint(addresses.ORDINARY_OCTETS)


@pytest.mark.parametrize(("destination", "allowed"), DESTINATIONS.items())
def test_a_peer_has_an_address_that_enters_an_lsp_and_is_not_of_this_network(destination, allowed):
    expected = allowed and destination not in ("0.0.0.1", "::2")
    assert addresses.may_be_peer(ip_address(destination).packed) == expected


@pytest.mark.parametrize("text", ["192.0.2.1", "2001:db8::1", "::ffff:192.0.2.1"])
def test_an_address_is_written_as_the_schema_writes_it(text):
    assert addresses.address_text(ip_address(text).packed) == text
