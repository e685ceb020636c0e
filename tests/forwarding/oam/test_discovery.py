"""Traceroute, against routers that behave in ways that ours do not."""

import asyncio

import pytest

from agent.cli.oam.output import MultipathPrinter, TracePrinter
from agent.models.oam.outputs import Result
from forwarding.oam import codec
from forwarding.oam.api import (
    Finished,
    FirstHop,
    Method,
    Paths,
    Probe,
    Probed,
    Probing,
    Reply,
    Silence,
    Started,
    Target,
)
from forwarding.oam.codec import Attachment, DownstreamLabel, Echo, Mapping
from forwarding.oam.codec import ReturnCode as Code
from forwarding.oam.discovery import Discovery
from forwarding.oam.multipath import Multipath
from forwarding.oam.paths import ProbePath
from tests.forwarding.oam.network import as_json

EGRESS = Echo(type=2, code=Code.EGRESS)


def towards(number, flows=None, **rest):
    address = bytes([10, 0, 0, number])
    multipath = None if flows is None else Multipath(8, tuple(flows))
    return Mapping(Attachment(address, address), 1500, (DownstreamLabel(100),), multipath, **rest)


def switched(*mappings, code=Code.SWITCHED):
    return Echo(type=2, code=code, mappings=mappings)


class Script:
    """A sender whose network is a function from a TTL and the flows on offer to the reply."""

    def __init__(self, network, **options):
        self.network, self.asked, self.reported = network, [], []
        self.probing = Probing(target=Target(), **{"min_interval": 0, "count": 1} | options)

    def first_hop(self, path, entropy):
        return FirstHop("eth0", towards(1))

    async def probe(self, path, size, ttls, entropy, mapping):
        self.asked.append(mapping.downstream.address)
        self.detailed = mapping.detailed
        echo = self.network(ttls[0], mapping.multipath.flows) if size <= 1000 else None
        outcome = (
            {"reply": Reply(bytes([10, 9, 9, ttls[0]]), bytes(4), 0, echo, 0)} if echo else {"silence": Silence.TIMEOUT}
        )
        return Probe(
            sequence=len(self.asked), ttl=ttls[0], size=size, interface="eth0", destination=path.destination, **outcome
        )

    def walk(self, every_path=True):
        path = ProbePath("ldp", None, bytes(4), bytes([127, 0, 0, 1]))
        return asyncio.run(Discovery(self, every_path, self.reported.append).run([path]))

    def printed(self, printer):
        paths = self.walk(isinstance(printer, MultipathPrinter))
        reports = [Started(1, [self.first_hop(None, None)]), *(Probed(1, each) for each in self.reported)]
        result = Result(Method.MULTIPATH, self.probing, "", 0)
        return [line for each in (*reports, Finished(1, paths)) for line in printer.lines(as_json(result.add(each)))]


def split_at(boundary):
    def network(ttl, flows):
        low, high = ([flow for flow in flows if (flow & 0xFFFF < boundary) == side] for side in (True, False))
        return [switched(towards(2)), switched(towards(3, low), towards(4, high)), EGRESS][ttl - 1]

    return network


def test_a_branch_that_the_first_flows_miss_is_reached_with_later_ones():
    script = Script(split_at(700))
    assert script.walk() == Paths(reached=2)
    assert [probe.branch for probe in script.reported] == [(1,), (1, 1), (1, 1, 1), (1, 1, 2)]


def test_a_branch_that_no_flow_takes_is_counted_as_unexplored():
    assert Script(split_at(60000)).walk() == Paths(reached=1, unexplored=1)


def test_a_loop_ends_at_the_highest_ttl():
    script = Script(lambda *_: switched(towards(1)), ttl=255)
    assert script.walk() == Paths(broken=1)
    assert len(script.asked) == 255


def test_silence_is_retried_and_then_skipped_three_hops_far():
    script = Script(lambda *_: None, count=2)
    assert script.walk(every_path=False) == Paths(broken=1)
    assert [probe.ttl for probe in script.reported] == [1, 1, 2, 2, 3, 3]
    assert set(script.asked[2:]) == {codec.ALL_ROUTERS[4]}


def test_codes_in_the_mappings_decide_where_to_go_on():
    def network(ttl, flows):
        ways = (towards(2, flows[:1], code=Code.NO_MPLS_FORWARDING), towards(3, flows[1:], code=Code.SWITCHED))
        return switched(*ways, code=Code.SEE_MAPPINGS) if ttl == 1 else EGRESS

    script = Script(network)
    assert script.walk() == Paths(reached=1, broken=1)
    assert script.asked[1:] == [bytes([10, 0, 0, 3])]


def test_the_hop_after_a_fec_change_is_not_held_to_a_mapping():
    script = Script(lambda ttl, _: switched(towards(2), code=Code.FEC_CHANGE) if ttl == 1 else EGRESS)
    assert script.walk() == Paths(reached=1)
    assert script.asked[1] == codec.ALL_ROUTERS[4]


def test_a_sweep_stops_at_each_hop_where_probes_stop_arriving():
    script = Script(lambda ttl, _: switched(towards(2)) if ttl == 1 else EGRESS, sizes=(900, 1300, 100))
    assert script.walk(every_path=False) == Paths(reached=1)
    assert [(probe.size, bool(probe.reply)) for probe in script.reported] == [
        (900, True),
        (1000, True),
        (1100, False),
    ] * 2


@pytest.mark.parametrize("refusal", [Code.TLV_NOT_UNDERSTOOD, Code.MALFORMED])
def test_a_router_of_rfc_4379_is_asked_again_with_its_form_of_mapping(refusal):
    def network(ttl, _):
        forms.append(script.detailed)
        return EGRESS if ttl == 2 else switched(code=refusal) if script.detailed else switched(towards(2))

    script, forms = Script(network), []
    assert script.walk() == Paths(reached=1)
    assert (forms, len(script.reported)) == ([True, False, True], 2)


def test_a_router_that_refuses_both_forms_ends_the_trace():
    script = Script(lambda *_: switched(code=Code.TLV_NOT_UNDERSTOOD))
    assert (script.walk(), len(script.asked)) == (Paths(broken=1), 2)


def test_no_next_hop_is_credited_with_a_probe_that_may_have_taken_another():
    def network(ttl, _):
        return switched(towards(2), towards(3)) if ttl == 1 else EGRESS

    assert Script(network).printed(MultipathPrinter(""))[2:] == [
        "   ├─ ? unexplored  [via 10.0.0.2 label 100 mtu 1500]",
        "   ├─ ? unexplored  [via 10.0.0.3 label 100 mtu 1500]",
        "   └─ ! 10.9.9.2  0.00 ms  egress  [via any of the above]  to 127.0.0.1",
        "Paths: 1 reached the egress, 0 broken, 2 unexplored",
    ]
    assert Script(network).printed(TracePrinter(""))[2].endswith("label switched, via one of 10.0.0.2, 10.0.0.3")


def test_each_next_hop_with_a_fec_change_is_followed():
    def network(ttl, flows):
        return switched(towards(2, flows[:1]), towards(3, flows[1:]), code=Code.FEC_CHANGE) if ttl == 1 else EGRESS

    assert Script(network).walk() == Paths(reached=2)
