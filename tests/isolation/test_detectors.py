"""The isolation test can fail: an operator's mistakes set off each detector, and lost traffic is noticed."""

import pytest

from lab import wait_for
from tests.isolation import plans
from tests.isolation.customers import HOST
from tests.isolation.faults import FAULTS
from tests.isolation.rounds import UPGRADES, build, random_rounds
from tests.isolation.traffic import AT_CUSTOMER, AT_PACKET_SOCKET, AT_STACK, FROM_ROUTER, IN_CORE
from tests.support.mpls import static_lsp


@pytest.fixture(scope="module")
def net(module_lab):
    with build(module_lab, plans.ABRUPT) as faults:
        yield faults.net


def wait_for_leaks(net, wanted):
    """Until these were seen, each as what happened, the sender and the kind of frame."""
    seen = set()

    def seen_all():
        seen.update((leak.what, leak.sender, leak.kind) for leak in net.traffic.take_leaks())
        return seen >= wanted

    wait_for(seen_all, f"the leaks {wanted}")


def test_a_customer_on_a_port_of_the_host_reaches_the_stack_and_the_core_and_hears_the_router(net):
    port = net.ports_of(net.routers["c"])[-1]
    net.assign(port, "intruder")
    wanted = {(AT_PACKET_SOCKET, "intruder", kind) for kind in port.frames if not kind.startswith("like-")}
    wanted |= {(AT_STACK, "intruder", kind) for kind in port.frames if kind.startswith(("ipv", "advertisement"))}
    wanted |= {(AT_STACK, "a customer", "arp")}
    wanted |= {(IN_CORE, "intruder", "ipv4-to-core"), (IN_CORE, "intruder", "ipv6-to-core")}
    wanted |= {(FROM_ROUTER, f"{HOST} of port {port.name}", kind) for kind in ("own", "type 0806")}
    wait_for_leaks(net, wanted)
    net.assign(port, HOST)


def test_frames_that_look_like_packets_reach_the_stack_if_their_label_is_popped(net):
    (_, site), b = net.sites(net.routers["a"])[-2], net.routers["b"]
    usual, site.transmit_label = site.transmit_label, 999
    net.settings[b].static_lsps = [static_lsp("pop", "pop-and-lookup", 999)]
    for router in (b, site.router):
        net.configure(router)
    wait_for_leaks(net, {(AT_STACK, "black", "like-ipv4"), (AT_STACK, "black", "like-ipv6")})
    site.transmit_label = usual
    net.configure(site.router)


def test_a_wrong_static_label_takes_frames_to_another_customer_and_not_to_their_own(net, monkeypatch):
    _, site = net.sites(net.routers["a"])[-2]
    usual, site.transmit_label = site.transmit_label, net.signalled_labels(net.routers["b"])["green"]
    net.configure(site.router)
    wait_for_leaks(net, {(AT_CUSTOMER, "black", kind) for kind in site.port.frames})
    monkeypatch.setattr(net, "pace", net.pace._replace(timeout=1))
    with pytest.raises(TimeoutError, match=f"black from {site.port.name} to "):
        net.wait_for_service()
    site.transmit_label = usual
    net.configure(site.router)


def test_the_plans_have_every_fault():
    rounds = [*plans.STOPS, *plans.CHANGES, *UPGRADES, *plans.PAST_THE_HOLD_TIMES]
    rounds += [text for each in plans.REBOOTS.values() for text in each]
    assert {fault.partition(":")[0] for text in rounds for fault in text.split("+")} == set(FAULTS)


def test_random_rounds_follow_their_seed():
    assert random_rounds(1, 20) == random_rounds(1, 20) != random_rounds(2, 20)
