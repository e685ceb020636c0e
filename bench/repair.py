"""How long traffic is lost when a link fails or the IGP moves."""

import contextlib
import ipaddress
import itertools
import os
import socket
import struct
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from bench import frames, workload
from bench.client import Client
from bench.driver import Driver
from bench.testbed import Options, Samples, Testbed, testbed
from lab.config import ldp_config, root_config
from lab.network import Link
from lab.node import Node
from lab.waiting import wait_for

_TICK_SECONDS = 0.002
_GUEST_TICK_SECONDS = 0.01  # or the probes, which have priority, starve the router
_FLOWS = 6
_PROBE = struct.Struct("!4sHI")  # a mark, the stream and the tick
_MARK = b"lsrd"
_SO_RCVBUFFORCE = 33
_HOLD_SECONDS = 3600  # the scripted peers send no keepalives
_GROUP = 10  # the nexthop object of all routes; 1 and 2 are the two peers
_BETWEEN_FAILURES_SECONDS = 0.1

Arrivals = dict[tuple[int, int], int]
"""For each stream and tick, the number of the link by which it left with a label."""


class Traffic:
    """Streams of probes that enter by the third link, as IP and under a label, and leave by the first two.

    The links are the testbed's own, unless others are given.
    """

    def __init__(
        self, bed: Testbed, targets: list[tuple[str, int]], tick: float = _TICK_SECONDS, links: Sequence[Link] = ()
    ) -> None:
        self._bed, self._links, self._tick = bed, links or bed.lab.links, tick
        site = "2001:db8:a::" if ":" in targets[0][0] else "198.18.0."
        self._frames = [
            frames.frame(self._links[2], f"{site}{flow}", address, bytes(_PROBE.size), top)[: -_PROBE.size]
            for address, label in targets
            for top in (None, label)
            for flow in range(1, 1 + _FLOWS)
        ]
        self.longest_pause = 0.0  # by which a probe was late during the last change

    def flows(self) -> bool:
        """Whether every stream gets through."""
        times, arrivals = self._send_during(lambda: time.sleep(0.1))
        return all((stream, len(times) - 1) in arrivals for stream in range(len(self._frames)))

    def seconds_lost(self, change: Callable[[], object], new_link: int | None = None) -> float:
        """The longest outage of any stream, from a change until the router is idle again.

        If traffic should move to `new_link`, then once any probe has, one that still takes the old link counts as lost.
        """

        def change_and_settle() -> None:
            time.sleep(0.1)
            change()
            self._bed.wait_idle()

        times, arrivals = self._send_during(change_and_settle)
        self.longest_pause = max(later - earlier for earlier, later in itertools.pairwise(times)) - self._tick
        streams = range(len(self._frames))
        if not all((stream, 0) in arrivals and (stream, len(times) - 1) in arrivals for stream in streams):
            raise RuntimeError("traffic did not flow both before and after the change")
        if new_link is not None:
            moved = min(n for n in range(len(times)) for s in streams if arrivals.get((s, n), new_link) == new_link)
            arrivals = {probe: link for probe, link in arrivals.items() if link == new_link or probe[1] < moved}
        lost = ([at for tick, at in enumerate(times) if (stream, tick) not in arrivals] for stream in streams)
        return max((ats[-1] - ats[0] + self._tick for ats in lost if ats), default=0.0)

    def _send_during(self, action: Callable[[], object]) -> tuple[list[float], Arrivals]:
        """The time of each tick while the action ran, and what arrived."""
        times: list[float] = []
        done = threading.Event()

        def send(sender: socket.socket) -> None:
            os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))  # a busy router must not pause its traffic
            while not done.wait(self._tick):
                times.append(time.perf_counter())
                for stream, head in enumerate(self._frames):
                    sender.send(head + _PROBE.pack(_MARK, stream, len(times) - 1))

        with contextlib.ExitStack() as sockets:
            taps = [sockets.enter_context(frames.packet_socket(link, frames.ETH_P_MPLS)) for link in self._links[:2]]
            for tap in taps:
                tap.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 1 << 29)
            sender = threading.Thread(target=send, args=(sockets.enter_context(frames.packet_socket(self._links[2])),))
            sender.start()
            try:
                action()
                wait_for(lambda: times)
            finally:
                done.set()
                sender.join()
            time.sleep(0.1)  # for the last probes to cross
            return times, {probe: number for number, tap in enumerate(taps) for probe in _probes(tap)}


def _probes(tap: socket.socket) -> Iterator[tuple[int, int]]:
    while True:
        try:
            mark, stream, tick = _PROBE.unpack(tap.recv(128, socket.MSG_DONTWAIT)[-_PROBE.size :])
        except BlockingIOError:
            return
        except OSError:  # its link went down; what it had received is still there
            continue
        if mark == _MARK:
            yield stream, tick


def _fail(*links: Link) -> None:
    """The router loses each carrier in turn. Returns once Linux has announced that, which may take a second."""
    for link in links:
        link.b.node.ip(f"link set {link.b.interface} down")
        time.sleep(_BETWEEN_FAILURES_SECONDS)
    own = links[-1].a

    def is_announced() -> bool:  # by a dump, since asking for one link would hurry a newer kernel
        return all(each["operstate"] != "UP" for each in own.node.ip_json("link") if each["ifname"] == own.interface)

    wait_for(is_announced, "the loss of carrier")


def _configure_ldp(bed: Testbed, families: Sequence[int] = (4,)) -> None:
    ldp = ldp_config(bed.router, families=families)
    bed.router.config = root_config(ldp | {"peers": {"session-ka-holdtime": _HOLD_SECONDS}})


def _add_routes(bed: Testbed, links: Sequence[Link], members: str) -> None:
    """Route all FECs by one nexthop group, whose members 1 and 2 are the peers on the first two links."""
    hops = [
        f"nexthop replace id {n} via {link.b.address6 if bed.ipv6 else link.b.address} dev {link.a.interface}"
        for n, link in enumerate(links[:2], 1)
    ]
    routes = (f"route add {fec} nhid {_GROUP}" for fec in bed.fecs)
    bed.router.ip_batch([*hops, f"nexthop add id {_GROUP} group {members}", *routes])


@contextlib.contextmanager
def _labelled_traffic(bed: Testbed, links: Sequence[Link], tick: float = _TICK_SECONDS) -> Iterator[Traffic]:
    """Traffic for three of the FECs, once the peers on the first two links have given labels for all."""
    with Client() as client, contextlib.ExitStack() as drivers:
        for link in links[:2]:
            driver = drivers.enter_context(contextlib.closing(Driver(link, bed.fecs, bed.ipv6)))
            driver.connect(keepalive=_HOLD_SECONDS)
            driver.time_advertising()
            driver.time_learning()
        bed.wait_idle()
        chosen = bed.fecs[0], bed.fecs[len(bed.fecs) // 2], bed.fecs[-1]
        traffic = Traffic(bed, [(fec.partition("/")[0], _in_label(client, fec)) for fec in chosen], tick, links)
        wait_for(traffic.flows, "traffic", timeout=300)
        yield traffic


def _lost_in_move(bed: Testbed, traffic: Traffic) -> float:
    """Move the group from the first peer to the second. Afterwards it has both."""
    lost = traffic.seconds_lost(partial(bed.router.ip, f"nexthop replace id {_GROUP} group 2"), new_link=1)
    bed.router.ip(f"nexthop replace id {_GROUP} group 1/2")
    bed.wait_idle()
    return lost


def ldp(options: Options, times: float) -> Samples:
    """All FECs share a nexthop group. It moves between two peers, and then has both while the link to one fails."""
    with testbed(0, peers=3, dataplane="bpf") as bed:
        bed.fecs, links = workload.prefixes("ipv4", round(times * options.fecs)), bed.lab.links
        _configure_ldp(bed)
        _add_routes(bed, links, "1")
        with bed.running(bed.router), _labelled_traffic(bed, links) as traffic:
            yield f"lost in move x{times}", _lost_in_move(bed, traffic)
            yield f"lost in failure x{times}", traffic.seconds_lost(partial(_fail, links[0]))


def second_failure(_: Options) -> Samples:
    """An ECMP link fails just after a link that carries nothing, so Linux holds back the news for up to a second."""
    with testbed(0, peers=4, dataplane="bpf") as bed:
        bed.fecs, links = workload.prefixes("ipv4", 100), bed.lab.links
        facts = bed.router.ip_json(f"link show {links[0].a.interface}")[0]
        if facts["ifindex"] != facts["link_index"]:
            raise RuntimeError("Linux takes a veth for a NIC only if both ends have the same ifindex")
        _configure_ldp(bed)
        _add_routes(bed, links, "1/2")
        with bed.running(bed.router), _labelled_traffic(bed, links) as traffic:
            time.sleep(2)  # so that Linux does not hold back the first failure too
            yield "lost in second failure", traffic.seconds_lost(partial(_fail, links[3], links[0]))


def on_kernel(options: Options) -> Samples:
    """As `ldp`, on the `kernel` data plane in a guest. A router starts slowly there, so all runs share one."""
    sizes = {"small": options.fecs // 1000, "large": options.fecs // 10}
    runs = list(itertools.product(sizes, ("ipv4", "ipv6")))
    with testbed(0, peers=1 + 2 * len(runs), dataplane="kernel") as bed:
        into, *unused = bed.lab.links
        bed.lab.add_routes()
        _configure_ldp(bed, (4, 6))
        with bed.running(bed.router):
            for size, family in runs:
                bed.fecs, bed.ipv6 = workload.prefixes(family, sizes[size]), family == "ipv6"
                links = [unused.pop(), unused.pop(), into]
                _add_routes(bed, links, "1/2" if bed.ipv6 else "1")
                with _labelled_traffic(bed, links, _GUEST_TICK_SECONDS) as traffic:
                    if not bed.ipv6:
                        yield f"kernel lost in move, {size}", _lost_in_move(bed, traffic)
                    with _never_idle(into.b.node):
                        lost = traffic.seconds_lost(partial(_fail, links[0]))
                    # While Linux marks the routes, the guest's one CPU sends no probes that could be lost.
                    yield f"kernel lost in failure, {family}, {size}", lost + traffic.longest_pause
                    bed.router.ip("nexthop flush")
                bed.wait_idle()


@contextlib.contextmanager
def _never_idle(node: Node) -> Iterator[None]:
    """While a guest is idle its clock follows the host's, whose load would then delay the probes."""
    with node.spawn("chrt", "--idle", 0, "sh", "-c", "while :; do :; done") as spinner:
        try:
            yield
        finally:
            spinner.kill()


def _in_label(client: Client, fec: str) -> int:
    return int(client.value(f"/routing/mpls/lfib/entry[owner=ldp][name={ipaddress.ip_network(fec)}]/in-label"))


def static(_: Options, count: int) -> Samples:
    """Half of the LSPs impose and half swap. Their primary's link fails."""
    with testbed(0, peers=3, dataplane="bpf") as bed:
        prefixes = workload.prefixes("ipv4", count // 2)
        in_segments: list[dict[str, Any]] = [{"ip-prefix": prefix} for prefix in prefixes]
        in_segments += [{"incoming-label": 1000 + number} for number in range(count // 2)]
        lsps = [_protected_lsp(bed, number, in_segment) for number, in_segment in enumerate(in_segments)]
        assert isinstance(bed.router.config, dict)
        bed.router.config["ietf-routing:routing"]["ietf-mpls:mpls"] = {
            "ietf-mpls-static:static-lsps": {"static-lsp": lsps}
        }
        with bed.running(bed.router):
            traffic = Traffic(bed, [(prefixes[n].partition("/")[0], 1000 + n) for n in (0, count // 4, count // 2 - 1)])
            wait_for(traffic.flows, "traffic", timeout=300)
            yield f"lost to backup {count}", traffic.seconds_lost(partial(_fail, bed.lab.links[0]))


def _protected_lsp(bed: Testbed, number: int, in_segment: dict[str, Any]) -> dict[str, Any]:
    nhlfes = [
        {
            "index": role,
            "role": role,
            "lsrd-mpls:next-hop-address": link.b.address,
            "mpls-label-stack": {"entry": [{"id": 1, "label": 50_000 + number}]},
        }
        for role, link in zip(("primary", "backup"), bed.lab.links, strict=False)
    ]
    return {
        "name": f"lsp-{number}",
        "in-segment": {"fec": in_segment},
        "out-segment": {"nhlfe-multiple": {"nhlfe": nhlfes}},
    }
