"""LSP ping against a real data plane. A module that imports these cases supplies the fixtures `net` and `timeout`."""

import contextlib
import itertools
from typing import NamedTuple

import pytest
from msgspec.structs import replace

from forwarding import api as forwarding
from forwarding.dataplane import Kind
from forwarding.oam.api import Method, Paths, Silence, Target
from forwarding.oam.codec import Flags, ReplyMode, ReturnCode
from forwarding.oam.multipath import MultipathType
from lab import wait_for
from tests.forwarding.oam.network import packed

FAMILIES = pytest.mark.parametrize("family", [4, 6])
SWITCHED, EGRESS = ReturnCode.SWITCHED, ReturnCode.EGRESS
PATIENT = 30  # seconds, where every probe should be answered
EVERY_PATH = {("a", b, "c", d, "e") for b, d in itertools.product(("b1", "b2"), ("d1", "d2"))}


class Run(NamedTuple):
    first_hops: list
    probes: list
    paths: Paths | None
    answers: list  # for each probe, the router and its return code, or else why there is no reply


def run(net, method, target="e", family=4, at="s", **options):
    target = Target(fec=net.fec(target, family), ldp=True) if isinstance(target, str) else target
    started, *probed, finished = net[at].run(method, target, **{"count": 1, "timeout": PATIENT} | options)
    probes = [report.probe for report in probed]
    answers = [(net.name(p.reply.source), p.reply.echo.code) if p.reply else p.silence for p in probes]
    return Run(started.first_hops, probes, finished.paths, answers)


def trace(net, target="e", family=4, **options):
    return run(net, Method.TRACE, target, family, **{"flags": Flags.VALIDATE_FEC} | options)


def routes_to_egress(result):
    """The routers along each path whose last answer is the egress's."""
    names = {probe.branch: answer for probe, answer in zip(result.probes, result.answers, strict=True) if probe.reply}
    ends = [branch for branch, (_, code) in names.items() if code == EGRESS]
    return {tuple(names[branch[:hop]][0] for hop in range(1, len(branch) + 1)) for branch in ends}


@contextlib.contextmanager
def tampered(router, kind, key, change):
    entry = router.entry(kind, key)
    router.tamper(kind, key, change(entry))
    try:
        yield
    finally:
        router.tamper(kind, key, entry)


def swapped_to(label):
    return lambda entry: replace(entry, paths=tuple(replace(path, labels=(label,)) for path in entry.paths))


@FAMILIES
def test_ping_reaches_the_egress(net, family):
    result = run(net, Method.PING, family=family, count=3)
    assert result.answers == [("e", EGRESS)] * 3
    assert [probe.sequence for probe in result.probes] == [1, 2, 3]


@FAMILIES
def test_ping_to_a_neighbour_goes_unlabelled(net, family):
    result = run(net, Method.PING, family=family, at="d1")
    assert result.first_hops[0].mapping.stack == (3,)
    assert result.answers == [("e", EGRESS)]


@FAMILIES
@pytest.mark.parametrize("extras", [{}, {"entropy_label": 7777, "explicit_null": True}], ids=["plain", "extra labels"])
def test_trace_names_each_hop_and_its_label(net, family, extras):
    result = trace(net, family=family, **extras)
    (route,) = routes_to_egress(result)
    assert route in EVERY_PATH
    assert [code for _, code in result.answers] == [SWITCHED] * 4 + [EGRESS]
    onward = [probe.reply.echo.mappings[probe.followed].stack[0] for probe in result.probes[:-1]]
    assert onward == [net.label(name, "e", family) for name in route[1:]]


@FAMILIES
@pytest.mark.parametrize("kind", [MultipathType.ADDRESS_MASK, MultipathType.LABEL_MASK])
def test_multipath_finds_all_four_paths(net, family, kind):
    result = run(net, Method.MULTIPATH, family=family, multipath=kind, flags=Flags.VALIDATE_FEC)
    assert routes_to_egress(result) == EVERY_PATH
    assert result.paths == Paths(reached=4)


@FAMILIES
def test_a_missing_entry_is_found_at_its_hop(net, timeout, family):
    with tampered(net["c"], Kind.LABEL, net.label("c", "e", family), lambda _: None):
        assert run(net, Method.PING, family=family, timeout=timeout).answers == [Silence.TIMEOUT]
        result = trace(net, family=family)
    assert result.answers[2:] == [("c", ReturnCode.NO_LABEL_ENTRY)]
    assert result.paths == Paths(broken=1)


@FAMILIES
def test_a_wrong_label_is_found_at_the_next_hop(net, family):
    with tampered(net["s"], Kind.PREFIX, net.fec("e", family), swapped_to(net.label("a", "d1", family))):
        assert run(net, Method.PING, family=family).answers == [("d1", ReturnCode.WRONG_LABEL)]
        assert trace(net, family=family).answers == [("a", ReturnCode.WRONG_LABEL)]
        assert trace(net, family=family, flags=0).answers[-1] == ("d1", ReturnCode.WRONG_LABEL)


def test_a_wrong_label_in_transit_is_found_on_its_branch(net):
    with tampered(net["b2"], Kind.LABEL, net.label("b2", "e"), swapped_to(net.label("c", "d1"))):
        result = run(net, Method.MULTIPATH, flags=Flags.VALIDATE_FEC)
    assert routes_to_egress(result) == {route for route in EVERY_PATH if "b1" in route}
    assert result.answers[result.answers.index(("b2", SWITCHED)) + 1] == ("c", ReturnCode.WRONG_LABEL)
    assert result.paths == Paths(reached=2, broken=1)


def test_a_missing_entry_at_the_ingress_is_reported(net):
    with tampered(net["s"], Kind.PREFIX, net.fec("e"), lambda _: None):
        (failed,) = net["s"].run(Method.PING, Target(fec=net.fec("e"), ldp=True))
    assert "the data plane has no entry" in failed.reason


def test_a_branch_that_drops_is_told_from_those_that_work(net, timeout):
    node, far = net["c"].node, net.end("d2", "c")
    mac = far.node.ip_json(f"link show {far.interface}")[0]["address"]
    neighbour = f"neighbour replace {far.address} dev to-d2 nud permanent lladdr"
    node.ip(f"{neighbour} 02:00:00:00:00:99")

    def found():
        result = run(net, Method.MULTIPATH, timeout=timeout, ttl=5, at="b1")
        return result if result.paths == Paths(reached=1, broken=1) else None

    try:
        result = wait_for(found, "the broken branch")
    finally:
        node.ip(f"{neighbour} {mac}")
    assert routes_to_egress(result) == {("c", "d1", "e")}
    silent = [probe for probe in result.probes if probe.silence == Silence.TIMEOUT]
    assert [probe.ttl for probe in silent] == [2, 3, 4]
    onward = result.probes[0].reply.echo.mappings[silent[0].branch[-1] - 1]
    assert onward.downstream.address == packed(far.address)
    wait_for(lambda: run(net, Method.MULTIPATH, timeout=timeout).paths == Paths(reached=4), "the mended branch")


def test_a_small_mtu_is_found_to_the_octet(net, timeout):
    net["b1"].node.ip("link set to-c mtu 1400")
    try:
        wait_for(lambda: trace(net, at="a", interfaces=("to-b1",)).probes[0].reply.echo.mappings[0].mtu == 1400)
        sweep = run(net, Method.PING, at="a", interfaces=("to-b1",), sizes=(1395, 1397, 1), timeout=timeout)
        traced = trace(net, "c", at="a", interfaces=("to-b1",), sizes=(1500, 1500, 1))
    finally:
        net["b1"].node.ip("link set to-c mtu 1500")
    assert [probe.size for probe in sweep.probes] == [1395, 1396, 1397]
    assert sweep.answers == [("e", EGRESS), ("e", EGRESS), Silence.TIMEOUT]
    assert traced.answers == [Silence.TOO_BIG]


@FAMILIES
def test_replies_follow_the_request(net, family):
    for mode in (ReplyMode.UDP, ReplyMode.UDP_ROUTER_ALERT):
        (probe,) = run(net, Method.PING, family=family, reply_mode=mode, reply_dscp=10).probes
        assert (probe.reply.dscp, probe.reply.echo.reply_mode) == (10, mode)


@FAMILIES
def test_a_reply_with_router_alert_comes_back_over_an_lsp(net, family):
    assert run(net, Method.PING, "c", family, at="e", reply_mode=ReplyMode.UDP_ROUTER_ALERT).answers == [("c", EGRESS)]


def test_static_lsps_are_probed_with_the_nil_and_generic_fecs(net):
    def hop(at, to, *labels):
        stack = tuple(map(forwarding.StackEntry, labels))
        return (forwarding.StaticNhlfe(interface=f"to-{to}", address=packed(net.end(to, at).address), stack=stack),)

    operation, fec = forwarding.Operation, net.fec("b2")
    lsps = {
        "s": forwarding.StaticLsp(operation.IMPOSE, fec=fec, nhlfes=hop("s", "a", 100, 101)),
        "a": forwarding.StaticLsp(operation.POP, in_label=100, nhlfes=hop("a", "b1")),
        "b1": forwarding.StaticLsp(operation.SWAP, in_label=101, nhlfes=hop("b1", "c", 102)),
        "c": forwarding.StaticLsp(operation.SWAP, in_label=102, nhlfes=hop("c", "b2", 103)),
        "b2": forwarding.StaticLsp(operation.POP_LOOKUP, in_label=103),
    }
    for name, lsp in lsps.items():
        net[name].do(net[name].config.static_lsps.set, "detour", lsp)
    for name, lsp in lsps.items():
        key = (Kind.PREFIX, fec) if lsp.fec else (Kind.LABEL, lsp.in_label)
        wait_for(lambda name=name, key=key: (entry := net[name].entry(*key)) and (entry.paths or name == "b2"))
    expected = [("a", SWITCHED), ("b1", SWITCHED), ("c", SWITCHED), ("b2", EGRESS)]
    for target in (Target(static_lsp="detour"), Target(fec=fec)):
        assert run(net, Method.PING, target).answers == expected[-1:]
        assert trace(net, target).answers == expected
    way = {"at": "a", "interfaces": ("to-b1",), "next_hop": packed(net.end("b1", "a").address)}
    assert trace(net, Target(labels=(101,)), **way).answers == expected[1:]
    # The generic FEC, unlike the nil one, shows that an LSP ends at the wrong router.
    with tampered(net["b1"], Kind.LABEL, 101, swapped_to(3)):
        assert run(net, Method.PING, Target(fec=fec)).answers == [("c", ReturnCode.NO_MAPPING)]
