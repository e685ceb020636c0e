"""Which addresses may be the ends of a session."""

import pytest

from agent.errors import DataError
from agent.models.ldp import config
from agent.models.ldp.instance import EXTENDED, FAMILIES
from ldp import api
from tests.ldp.wire.harness import DUAL_STACK, HIGH, US, US6, Rig

USABLE = ["1::1", "2::2", "0:1::1", "64:ff9b::1", "fd00::1", "fec0::1", "169.254.0.1", "240.0.0.1"]
UNUSABLE = ["::", "::1", "::ffff:a00:1", "fe80::9", "ff02::2", "0.0.0.1", "127.0.0.2", "224.0.0.2", "255.255.255.255"]


@pytest.mark.parametrize("address", USABLE + UNUSABLE)
@pytest.mark.parametrize("targeted", [False, True])
def test_a_transport_address_in_a_hello(address, targeted):
    rig = Rig(**DUAL_STACK, accept_targeted=api.PeerFilter(True))
    rig.hello(HIGH, address, to=(US6 if ":" in address else US) if targeted else None)
    assert rig.discards == ([] if address in USABLE else ["bad-transport-address"])
    assert len(rig.tables.adjacencies) == (address in USABLE)


@pytest.mark.parametrize("address", USABLE + UNUSABLE)
def test_a_transport_address_in_the_configuration(address):
    version, leaf = (6, "transport-address") if ":" in address else (4, f"{EXTENDED}transport-address")
    kind = "ietf-mpls-ldp:mpls-ldp"
    protocols = {(kind, "ldp"): {kind: {"global": {"address-families": {FAMILIES[version]: {leaf: address}}}}}}
    tree = {"ietf-routing:routing": {"control-plane-protocols": {"control-plane-protocol": protocols}}}
    try:
        config.check(tree)
    except DataError as error:
        assert address in UNUSABLE, error
    else:
        assert address in USABLE


def test_an_interface_prefers_any_global_address_to_a_unique_local_one():
    rig = Rig(**DUAL_STACK)
    rig.add_address(1, "fc00::5")
    rig.add_address(1, "fd::5")
    rig.configure(interfaces={"eth1": api.InterfaceConfig(families={6: api.INTERFACE_ADDRESS})})
    rig.advance(1)
    assert rig.network.hellos[-1][2].tlvs[0x0403].hex() == "00fd" + "0005".rjust(28, "0")
