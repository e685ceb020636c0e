"""Runs a scenario, and says how LDP's network differs from plain IP's."""

import contextlib
import re

from tests.differential.links import LINKS
from tests.differential.probes import DELIVERED, TOO_BIG, Datagram, Prober
from tests.emulated import is_guest
from tests.support import LFIB


class BadScenario(Exception):
    """Plain IP does not work in it, so it can show nothing."""


def differences(net, scenario, pace, expected=None):
    """Every complaint, as a line of text. The network is clear again afterwards.

    The reasons for the failures that were expected, and did occur, are added to the list `expected`.
    """
    if scenario.endangers_kernel and not is_guest():
        raise RuntimeError(f"{scenario} has a tunnel and a small MTU, so it runs only in a guest")
    with contextlib.ExitStack() as stack:
        stack.callback(net.clear)
        net.lay_out(scenario.link_kinds(len(net.routers) - 1), LINKS["veth"])
        for setup in scenario.setups:
            setup.apply(net)
        net.build()
        prober = stack.enter_context(contextlib.closing(Prober(net, pace)))
        plain = _record_plain_ip(prober)
        prober.open_old_sockets()
        net.enable_ldp()
        found = [*_unexpected(prober, plain, scenario, expected), *_idle_counters(net)]
        for setup in scenario.setups:
            if setup.disturbs:
                prober.open_old_sockets()
                setup.disturb(net)
                found += [f"after the disturbance, {line}" for line in _unexpected(prober, plain, scenario, expected)]
        return [*found, *_tracebacks(net)]


def _unexpected(prober, plain, scenario, expected):
    found = list(_compare(prober, plain))
    for limit in filter(None, (setup.expected_failure(prober.net) for setup in scenario.setups)):
        others = [line for line in found if not re.search(limit.pattern, line)]
        if others == found:
            others.append(f"an expected failure did not occur: {limit.reason}")
        elif expected is not None:
            expected.append(limit.reason)
        found = others
    return found


def _tracebacks(net):
    for router in net.routers:
        before, start, rest = router.log().partition("Traceback")
        if start:
            yield f"{router.name} logged a traceback: {before[-200:]}{start}{rest[:20_000]}"


def _record_plain_ip(prober):
    def works(flow, path):
        is_metered = len(path.meters) == bool(flow.meter)
        return path.outcome.startswith("E") if flow.refused else path.outcome == DELIVERED and is_metered

    if unsettled := prober.settle(works):
        raise BadScenario({str(flow): path for flow, path in unsettled.items()})
    prober.open_old_sockets()
    plain = prober.record()
    for (flow, probe), result in plain.items():
        if probe == "path":
            good = works(flow, result) and not result.labelled
        elif probe == "traceroute":
            good = result[-1] != "*"
        else:
            good = DELIVERED in (result, result[-1])
        if not good:
            raise BadScenario(f"{flow}: {probe}: {result}")
    return plain


def _compare(prober, plain):
    net = prober.net

    def is_settled(flow, path):
        return path.outcome == plain[flow, "path"].outcome and not _missing_labels(net, flow, path)

    unsettled = prober.settle(is_settled)  # if there are any, the other probes would only wait in vain
    labelled = {(flow, "path"): path for flow, path in unsettled.items()} or prober.record()
    for (flow, probe), after in labelled.items():
        before = plain[flow, probe]
        if probe == "path":
            yield from (f"{flow}: {line}" for line in _compare_paths(net, flow, before, after))
        elif isinstance(probe, Datagram):
            spare = _may_cost_too_big(net, flow, probe, labelled[flow, "path"])
            if not _is_no_worse(before, after, spare):
                yield f"{flow}: {probe.name}: {before} became {after}"
        elif _unaliased(net, before) != _unaliased(net, after):
            yield f"{flow}: {probe}: {before} became {after}"


def _unaliased(net, words):
    return tuple(net.aliases.get(word, word) for word in words)


def _compare_paths(net, flow, before, after):
    if before.outcome != after.outcome:
        yield f"a small datagram: {before.outcome} became {after.outcome}"
    old, new = ({_unaliased(net, hop) for hop in path.hops} for path in (before, after))
    if old != new:
        yield f"the path lost the hops {sorted(old - new)} and gained {sorted(new - old)}"
    if before.meters != after.meters:
        yield f"the class {sorted(before.meters)} became {sorted(after.meters)}"
    if missing := _missing_labels(net, flow, after):
        yield f"no label on arrival at {missing}"
    if after.labelled and not flow.fec:
        yield f"a label on arrival at {sorted(after.labelled)}, though no FEC's route was used"


def _missing_labels(net, flow, path):
    """A packet has a label on each link between two LDP routers, but for the last before its egress."""
    if flow.fec not in net.labelled_fecs:
        return []
    first, last = flow.sender.router, flow.receiver.router
    reached = {hop.node for hop in path.hops}
    places = range(first, last - 1) if first < last else range(first - 1, last, -1)
    due = [
        net.core[place][first < last]
        for place in places
        if place not in net.plain_links and all(end.node in net.ldp_interfaces for end in net.core[place])
    ]
    arrivals = [(end.node.name, end.interface) for end in due if end.node.name in reached]
    return [arrival for arrival in arrivals if arrival not in path.labelled]


def _may_cost_too_big(net, flow, kind, path):
    """An LSP's MTU is 4 octets less than its link's. Only the router that pushes the label knows that at once."""
    if not path.labelled or not kind.may_be_refused(flow.family):
        return False
    if flow.tunnelled or flow.sender.node not in net.routers:
        return True
    step = 1 if flow.sender.router < flow.receiver.router else -1
    return net.routers[flow.sender.router + step].name not in {node for node, _ in path.labelled}


def _is_no_worse(before, after, spare_too_big):
    """Whether a datagram got through with no more failed attempts of any kind."""
    allowed = [*before, *[TOO_BIG] * spare_too_big]
    return after[-1] == DELIVERED and all(after.count(outcome) <= allowed.count(outcome) for outcome in after)


def _idle_counters(net):
    """Where the first router's own flow had labels, its LSP must have counted them, there and at the next router."""
    first, second = net.routers[:2]
    if 0 in net.plain_links:
        return
    counters = {first: "imposed-packets"} | ({second: "switched-packets"} if net.counts_in_transit else {})
    for flow in net.flows:
        if flow.name == f"{first.name} to {net.routers[-1].name}":
            fec = flow.receiver.prefixes()[flow.family == 6]
            for router, leaf in counters.items():
                if not int(router.gnmi.get(f"{LFIB}/entry[owner=ldp][name={fec}]/statistics/{leaf}") or 0):
                    yield f"{flow}: {router.name} counted no {leaf}"
