"""Every set-up and every kind of link, on both data planes. `python -m tests.differential` repeats one scenario."""

import random
import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.differential import __main__ as command
from tests.differential.compare import differences
from tests.differential.links import LINKS
from tests.differential.network import EGRESS, Network
from tests.differential.probes import NATIVE
from tests.differential.runner import GUEST_SCENARIO_SECONDS, GUEST_START_SECONDS, run_in_guest
from tests.differential.scenarios import Scenario
from tests.differential.setups import SETUPS, Limit, Setup
from tests.support import REPOSITORY, qemu

TOOLS = ("root", "nft", "tc", "ethtool")

AT_THE_EDGES = "snat+masquerade+dnat+firewall+egress-firewall"
AT_THE_BORDER = "border-snat+border-masquerade+border-dnat+border-firewall+no-ldp"
POLICY_RULES = "source-to-link+source-to-gateway+mark-to-link+mark-to-gateway"

ON_BPF = [
    f"{AT_THE_EDGES}+rp-filter/wire",
    f"{AT_THE_BORDER}+default-route/veth",
    "border-snat+no-ldp+transit-killed/veth,veth,bridge",
    f"{POLICY_RULES}+container+egress-stops/veth",
    "shaping+container+more-specific+default-route/bridge,macvlan,vxlan",
    "vxlan+explicit-null+pseudowire/wire",
    "firewall+egress-firewall+small-mtu/veth",
    "border-firewall+no-ldp/veth,tun,bridge",
    "ecmp+transit-stops/veth",
    "snat+small-mtu+transit-killed/veth",
    "ingress-qdisc+host-routes-only/veth",
    "shaping/tun-pi",
    "/veth,tun,veth",
]
ON_AUTO_IN_GUEST = ["snat+firewall/veth"]
IN_GUEST = {
    "kernel": [
        "masquerade+dnat+egress-firewall+rp-filter+small-mtu/vlan,bond",
        f"{AT_THE_BORDER}+default-route+pseudowire/wire",
        f"{POLICY_RULES}+container+more-specific/bridge,macvlan",
        "vxlan+vxlan6+gre+wireguard+ipsec+explicit-null/bond,vxlan",
        "ingress-qdisc+no-ldp/veth",
        "ecmp+host-routes-only+egress-stops/tun-pi,tun",
        "shaping+transit-killed/gre,wireguard",
        "snat+firewall+ingress-qdisc+transit-stops/veth,e1000",
    ],
    "bpf": [
        "snat+shaping+container/vlan,bond",
        "gre+wireguard+ipsec/bond,vlan",
        "snat+shaping+small-mtu/gre",
        "vxlan+small-mtu/veth",
        "/veth,wireguard",
        "ingress-qdisc/veth",
        f"{AT_THE_EDGES}+rp-filter+explicit-null+transit-stops/e1000",
        f"{AT_THE_BORDER}+default-route+pseudowire/wire",
        f"{POLICY_RULES}+container+more-specific+egress-stops/bridge,macvlan",
        "vxlan+vxlan6+transit-killed/e1000,vxlan",
        "ecmp+host-routes-only/tun-pi,tun",
    ],
}


def in_guest(scenarios):
    seconds = GUEST_START_SECONDS + GUEST_SCENARIO_SECONDS * len(scenarios) + 300

    def decorate(test):
        return pytest.mark.timeout(seconds)(pytest.mark.needs(*qemu.NEEDS, *TOOLS[1:])(test))

    return decorate


@pytest.fixture(scope="module")
def net(module_lab):
    return Network(module_lab, "bpf", length=4)


@pytest.mark.needs(*TOOLS)
@pytest.mark.parametrize("scenario", ON_BPF)
def test_ldp_changes_nothing_on_bpf(net, scenario):
    found = differences(net, Scenario.parse(scenario), NATIVE)
    assert not found, "\n".join(found)


class Sabotage(Setup):
    """While LDP runs, the egress starts to change the DSCP and to refuse large datagrams."""

    disturbs = True

    def apply(self, net):
        pass

    def disturb(self, net):
        rules = "ip dscp set cs1; meta l4proto udp ip length 1500 ip frag-off & 0x3fff == 0 reject"
        table = f"table ip sabotage {{ chain forward {{ type filter hook forward priority 0; {rules}; }}; }}"
        net.routers[EGRESS].run("nft", table)
        net.on_clear(net.routers[EGRESS].run, "nft", "delete table ip sabotage")


@pytest.mark.needs(*TOOLS)
def test_differences_are_noticed(net, monkeypatch):
    monkeypatch.setitem(SETUPS, "sabotage", Sabotage())
    found = "\n".join(differences(net, Scenario.parse("sabotage"), NATIVE))
    assert "after the disturbance, west to east, IPv4: the path lost" in found
    assert "after the disturbance, east to west, IPv4: a full-size datagram" in found
    assert "IPv6" not in found


@pytest.mark.needs(*TOOLS)
def test_an_expected_failure_must_occur_and_excuses_no_other(net, monkeypatch):
    class Hopeless(Setup):
        def apply(self, net):
            pass

        def expected_failure(self, net):
            return Limit("IPv4: the path lost", "no luck")

    monkeypatch.setitem(SETUPS, "sabotage", Sabotage())
    monkeypatch.setitem(SETUPS, "hopeless", Hopeless())
    expected = []
    found = "\n".join(differences(net, Scenario.parse("sabotage+hopeless"), NATIVE, expected))
    assert (found.count("an expected failure did not occur: no luck"), expected) == (1, ["no luck"])
    assert "a full-size datagram" in found and "the path lost" not in found


@in_guest(ON_AUTO_IN_GUEST)
def test_ldp_changes_nothing_on_what_auto_picks_under_debians_kernel():
    qemu.require_kernel()
    passed, output = run_in_guest(ON_AUTO_IN_GUEST, "auto")
    assert passed, output
    assert "routers run on the bpf data plane" in output


@pytest.fixture(scope="module")
def guest_output():
    """By data plane. Each has one boot, and they run side by side."""
    qemu.require_kernel()
    with ThreadPoolExecutor() as pool:
        runs = pool.map(run_in_guest, IN_GUEST.values(), IN_GUEST)
        return {dataplane: output for dataplane, (_, output) in zip(IN_GUEST, runs, strict=True)}


@pytest.mark.interop
@pytest.mark.needs("wg")
@in_guest(max(IN_GUEST.values(), key=len))
@pytest.mark.parametrize(("dataplane", "scenario"), [(name, each) for name in IN_GUEST for each in IN_GUEST[name]])
def test_ldp_changes_nothing_under_debians_kernel(guest_output, dataplane, scenario):
    if expected := re.search(rf"XFAILED {re.escape(scenario)} .*\n  expected: (.*)", guest_output[dataplane]):
        pytest.xfail(expected[1])
    assert f"PASSED {scenario} " in guest_output[dataplane], guest_output[dataplane]


@pytest.mark.parametrize("dataplane", IN_GUEST)
def test_every_setup_and_link_kind_is_tried_under_debians_kernel(dataplane):
    scenarios = [Scenario.parse(text) for text in IN_GUEST[dataplane]]
    assert {name for scenario in scenarios for name in scenario.setup_names} == set(SETUPS)
    assert {name for scenario in scenarios for name in scenario.link_names} == set(LINKS)
    assert all(scenario.is_possible() for scenario in (*scenarios, *map(Scenario.parse, ON_BPF)))


def test_manual_lists_what_is_tried():
    section = (REPOSITORY / "docs/dataplanes.md").read_text().partition("## What was tried")[2]
    assert [name for name in (*SETUPS, *LINKS) if f"`{name}`" not in section] == []


def test_random_scenarios_follow_their_seed_and_can_be_typed_again():
    first, second = (
        [Scenario.random(chance, in_guest=False) for _ in range(50)] for chance in map(random.Random, "11")
    )
    assert first == second == [Scenario.parse(str(scenario)) for scenario in first]
    assert len(set(first)) == 50
    assert not any(scenario.needs_guest for scenario in first)


@pytest.mark.parametrize(
    "text",
    [
        *(f"{name}+small-mtu/veth" for name in ("vxlan", "vxlan6", "gre", "wireguard", "ipsec")),
        *(f"small-mtu/veth,{name}" for name in ("vxlan", "gre", "wireguard", "tun", "tun-pi")),
    ],
)
def test_a_tunnel_with_a_small_mtu_runs_only_in_a_guest(text, monkeypatch):
    scenario, commands = Scenario.parse(text), []
    assert scenario.needs_guest
    with pytest.raises(RuntimeError, match="only in a guest"):
        differences(None, scenario, NATIVE)
    monkeypatch.setattr(command, "run", lambda *_: pytest.fail("it ran on this kernel"))
    monkeypatch.setattr(qemu, "run_in_guest", lambda words, *_, **__: commands.append(words) or (0, ""))
    monkeypatch.setattr("sys.argv", ["differential", "snat/veth", text])
    with pytest.raises(SystemExit):
        command.main()
    assert [words[-2:] for words in commands] == [["snat/veth", text]]
