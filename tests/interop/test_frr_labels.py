"""Label distribution with FRR. One router, active towards `low` and passive towards `high`."""

from functools import partial
from types import SimpleNamespace

import pytest

from tests.support import FEC_EVENT, LDP, validate_data, wait_for, wait_until_equal
from tests.support.label_policy import FAMILY, POLICY, SETS, prefix_set

pytestmark = pytest.mark.needs("root", "frr")


@pytest.fixture(scope="module")
def chain(module_lab):
    lab = module_lab
    low, r1, high = lab.frr("low"), lab.router("r1"), lab.frr("high")
    links = lab.chain(low, r1, high)
    lab.add_routes()
    for frr in (low, high):
        frr.config = frr.ldp_config(families=(4, 6))
    lab.start()
    return SimpleNamespace(r1=r1, low=low, high=high, to_low=links[0], to_high=links[1])


@pytest.fixture
def net(chain):
    chain.r1.enable_ldp(families=(4, 6))
    chain.r1.wait_sessions(chain.low, chain.high)
    agree(chain)
    return chain


def agree(net):
    """Each side holds exactly the labels that the other has bound."""
    for frr in (net.low, net.high):
        agree_with(frr, net.r1)


def agree_with(frr, r1):
    addresses = frr.run("ip", "address", "show", "lo").stdout

    def current(labels):
        """FRR keeps the label of a prefix that it has lost, and even advertises it to the next session."""
        passing = ("198.51.100.", "2001:db8:9:")
        return {fec: label for fec, label in labels.items() if not fec.startswith(passing) or fec in addresses}

    wait_until_equal(lambda: current(r1.labels(frr.loopback, "received")), lambda: current(frr.local_labels()))
    wait_until_equal(lambda: frr.remote_labels(r1.loopback), lambda: r1.labels(frr.loopback, "advertised"))


def learnt_by(frr, net):
    return set(frr.remote_labels(net.r1.loopback))


def used(r1, prefix):
    family = FAMILY[6 if ":" in prefix else 4]
    peers = r1.gnmi.get_all(f"{family}/bindings/fec-label[fec={prefix}]/peer").values()
    return {(peer["lsr-id"], peer["advertisement-type"]) for peer in peers if peer["used-in-forwarding"]}


def test_bindings_agree_and_say_which_are_in_use(net):
    r1, low, high = net.r1, net.low, net.high
    connected = {"10.0.1.0/24", "10.0.2.0/24", "2001:db8:0:1::/64", "2001:db8:0:2::/64"}
    own = {f"{r1.loopback}/32", f"{r1.loopback6}/128"}
    remote = {prefix for frr in (low, high) for prefix in (f"{frr.loopback}/32", f"{frr.loopback6}/128")}
    wait_until_equal(lambda: learnt_by(low, net), connected | own | remote)
    ours = low.remote_labels(r1.loopback)
    assert {prefix for prefix, label in ours.items() if label == 3} == connected | own
    assert len({ours[prefix] for prefix in remote}) == 4
    for prefix in (f"{high.loopback}/32", f"{high.loopback6}/128"):
        expected = {(high.loopback, "received"), (high.loopback, "advertised"), (low.loopback, "advertised")}
        wait_until_equal(partial(used, r1, prefix), expected)
    assert used(r1, f"{r1.loopback}/32") == set()
    statistics = r1.gnmi.get(f"{LDP}/peers/peer[lsr-id={high.loopback}][label-space-id=0]/statistics")
    assert statistics["total-labels"] == statistics["total-fec-label-bindings"] == len(high.local_labels())
    assert statistics["total-addresses"] == 5  # Two per family, and a link-local one.
    validate_data(r1.gnmi.get("/"))


@pytest.mark.parametrize("version", [4, 6])
def test_every_leaf_of_the_bindings(net, version):
    r1, high, family = net.r1, net.high, FAMILY[version]
    ours, theirs = (r1.loopback, high.loopback) if version == 4 else (r1.loopback6, high.loopback6)
    prefix, addresses = f"{theirs}/{32 if version == 4 else 128}", f"{family}/bindings/address"
    peer = {"lsr-id": high.loopback, "label-space-id": 0}
    wait_for(lambda: (high.loopback, "received") in used(r1, prefix), "the label to be in use")
    assert r1.gnmi.get(f"{family}/label-distribution-control-mode") == "independent"
    assert r1.gnmi.get(f"{addresses}[address={ours}]/advertisement-type") == "advertised"
    assert r1.gnmi.get(f"{addresses}[address={theirs}]") == {
        "address": theirs,
        "advertisement-type": "received",
        "peer": peer,
    }
    entry = f"{family}/bindings/fec-label[fec={prefix}]"
    assert r1.gnmi.get(f"{entry}/fec") == prefix
    assert r1.gnmi.get(f"{entry}/peer[lsr-id={high.loopback}][label-space-id=0][advertisement-type=received]") == {
        **peer,
        "advertisement-type": "received",
        "label": "ietf-routing-types:implicit-null-label",
        "used-in-forwarding": True,
    }


def test_route_changes_flaps_and_a_restart_give_exactly_the_expected_events(net):
    r1, high = net.r1, net.high
    new, loopbacks = "198.51.100.7/32", [f"{high.loopback}/32", f"{high.loopback6}/128"]
    wait_for(lambda: all(used(r1, prefix) for prefix in loopbacks), "the LSPs")
    expected = []
    with r1.gnmi.subscribe(FEC_EVENT, f"{LDP}/global") as stream:

        def expect(kind, prefixes):
            start = len(expected)
            expected.extend((kind, prefix) for prefix in prefixes)
            events = stream.wait_events(FEC_EVENT, len(expected))[start:]
            assert sorted((event["event-type"], event["fec"]) for event in events) == sorted(expected[start:])

        r1.route(new, net.to_high[high].address)
        wait_for(lambda: new in learnt_by(net.low, net), "the new binding")
        high.ip(f"address add {new} dev lo")
        expect("up", [new]), agree(net)
        high.ip(f"address del {new} dev lo")
        expect("down", [new])
        r1.ip(f"route del {new}")
        wait_for(lambda: new not in learnt_by(net.low, net), "the withdraw")
        net.to_high.down()
        expect("down", loopbacks)
        wait_for(lambda: learnt_by(net.low, net).isdisjoint(loopbacks), "the withdraws")
        net.to_high.up()
        expect("up", loopbacks)
        high.stop()
        expect("down", loopbacks)
        high.start()
        expect("up", loopbacks), agree(net)
        wait_until_equal(lambda: stream.cache, lambda: r1.gnmi.once(f"{LDP}/global"))
        assert len(stream.bodies(FEC_EVENT)) == len(expected)
    wait_until_equal(lambda: set(r1.gnmi.get_all(f"{LDP}/peers/peer/labels/unreleased").values()), {0})


def test_ecmp_uses_the_label_of_each_next_hop(net):
    r1, prefix = net.r1, "198.51.100.8/32"
    for frr in (net.low, net.high):
        frr.ip(f"address add {prefix} dev lo")
    r1.route(prefix, net.to_low[net.low].address, net.to_high[net.high].address)
    wait_until_equal(lambda: sum(kind == "received" for _, kind in used(r1, prefix)), 2)
    r1.ip(f"route del {prefix}")
    for frr in (net.low, net.high):
        frr.ip(f"address del {prefix} dev lo")


@pytest.mark.parametrize("version", [4, 6])
def test_policies_act_live_on_a_session_that_stays_up(net, version):
    r1, low, high, policy = net.r1, net.low, net.high, POLICY[version]
    hosts = {node: f"{node.loopback}/32" if version == 4 else f"{node.loopback6}/128" for node in (r1, low, high)}
    own = f"{LDP}/peers/peer[lsr-id={low.loopback}][label-space-id=0]/address-families/ipv{version}/label-policy"
    started = r1.gnmi.get_all(f"{LDP}/peers/peer/tcp-connection")

    def of_family(prefixes):
        return {prefix for prefix in prefixes if (":" in prefix) == (version == 6)}

    def sees(frr, *nodes):
        wait_until_equal(lambda: of_family(learnt_by(frr, net)), {hosts[node] for node in nodes})

    def accepts(frr, *nodes):
        wait_until_equal(lambda: of_family(r1.labels(frr.loopback, "received")), {hosts[node] for node in nodes})

    everything = of_family(learnt_by(low, net))
    r1.gnmi.set(update=prefix_set("all", *hosts.values()) | prefix_set("one", hosts[high]))
    r1.gnmi.set(update={f"{policy}/advertise/prefix-list": "all", f"{own}/advertise/prefix-list": "one"})
    sees(high, r1, low, high), sees(low, high)
    r1.gnmi.set(update={f"{policy}/accept/prefix-list": "one", f"{own}/accept/prefix-list": "all"})
    accepts(high, high), accepts(low, r1, low, high)
    r1.gnmi.set(replace=prefix_set("one", hosts[r1]))
    sees(low, r1), accepts(high, r1)
    r1.gnmi.update(f"{policy}/advertise/egress-explicit-null/enabled", True)
    wait_until_equal(lambda: low.remote_labels(r1.loopback).get(hosts[r1]), {4: 0, 6: 2}[version])
    r1.gnmi.update(f"{policy}/assign/independent-mode/prefix-list", "one")
    sees(high, r1)
    r1.gnmi.delete(policy, f"{LDP}/peers/peer", SETS)
    wait_until_equal(lambda: of_family(learnt_by(low, net)), everything), agree(net)
    assert r1.gnmi.get_all(f"{LDP}/peers/peer/tcp-connection") == started


@pytest.mark.parametrize("version", [4, 6])
def test_ordered_control_follows_the_next_hop(net, version):
    r1, low, high = net.r1, net.low, net.high
    end = net.to_high[high]
    prefix, gateway = ("198.51.100.9/32", end.address) if version == 4 else ("2001:db8:9::9/128", end.address6)
    own, link = (f"{r1.loopback}/32", "10.0.2.0/24") if version == 4 else (f"{r1.loopback6}/128", "2001:db8:0:2::/64")
    r1.route(prefix, gateway)
    wait_for(lambda: prefix in learnt_by(low, net), "an independent binding")
    r1.gnmi.set(update=prefix_set("own", own) | {f"{POLICY[version]}/assign/ordered-mode/egress-prefix-list": "own"})
    assert r1.gnmi.get(f"{FAMILY[version]}/label-distribution-control-mode") == "ordered"
    wait_until_equal(lambda: learnt_by(low, net) & {prefix, own, link}, {own})
    high.ip(f"address add {prefix} dev lo")
    wait_for(lambda: prefix in learnt_by(low, net), "the ordered binding")
    high.ip(f"address del {prefix} dev lo")
    wait_for(lambda: prefix not in learnt_by(low, net), "its withdrawal")
    r1.ip(f"route del {prefix}")


def test_ldp_disable_takes_a_next_hop_out_of_use(net):
    r1, prefix = net.r1, f"{net.high.loopback}/32"
    entry = f"{LDP}/global/forwarding-nexthop/interfaces/interface[name=to-high]/address-family[afi=ietf-routing:ipv4]"
    wait_for(lambda: used(r1, prefix), "the LSP")
    r1.gnmi.update(f"{entry}/ldp-disable", True)
    wait_until_equal(lambda: (used(r1, prefix), net.low.remote_labels(r1.loopback).get(prefix)), (set(), 3))
    assert used(r1, f"{net.high.loopback6}/128")


def test_a_typed_wildcard_request_brings_back_what_the_limit_refused(net):
    r1, high = net.r1, net.high
    peer = f"{LDP}/peers/peer[lsr-id={high.loopback}][label-space-id=0]"
    r1.gnmi.update(f"{LDP}/global/capability/typed-wildcard-fec/enabled", True)
    r1.gnmi.invoke("/ietf-mpls-ldp:mpls-ldp-clear-peer", {"protocol-name": "ldp", "lsr-id": high.loopback})
    r1.wait_sessions(net.low, high), agree(net)
    connection = r1.gnmi.get(f"{peer}/tcp-connection")
    total = len(r1.labels(high.loopback, "received"))
    r1.gnmi.update(f"{peer}/max-bindings", 2)
    wait_until_equal(lambda: len(r1.labels(high.loopback, "received")), 2)
    assert r1.gnmi.get(f"{peer}/labels/refused") == total - 2
    r1.gnmi.delete(f"{peer}/max-bindings")
    agree(net)
    assert r1.gnmi.get(f"{peer}/statistics/sent/label-request") == "2"
    assert r1.gnmi.get(f"{peer}/tcp-connection") == connection


@pytest.mark.parametrize("graceful", [False, True])
def test_bindings_agree_again_after_the_label_process_dies(net, graceful):
    r1, low, prefix = net.r1, net.low, f"{net.high.loopback}/32"
    r1.gnmi.update(f"{LDP}/global/graceful-restart/enabled", graceful)
    before, connections = low.remote_labels(r1.loopback), r1.gnmi.get_all(f"{LDP}/peers/peer/tcp-connection")
    r1.crash("ldp-labels")
    for path, old in connections.items():
        wait_for(lambda: r1.gnmi.get(path) not in (None, old), "a new session")  # noqa: B023
    wait_until_equal(lambda: learnt_by(low, net), set(before)), agree(net)
    wait_for(lambda: used(r1, prefix), "the LSP")
    assert not graceful or low.remote_labels(r1.loopback) == before


def test_frrs_wildcard_withdraw_removes_one_label_from_every_fec(net):
    """FRR withdraws implicit null from all FECs, and then advertises only those of the family that it changed."""
    r1, high = net.r1, net.high
    high.vtysh("configure", "mpls ldp", "address-family ipv4", "label local advertise explicit-null")
    wait_until_equal(lambda: r1.labels(high.loopback, "received").get(f"{high.loopback}/32"), 0)
    labels = r1.labels(high.loopback, "received")
    assert 3 not in labels.values() and labels[f"{r1.loopback}/32"] >= 16
    high.restart()
