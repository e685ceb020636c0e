"""How long traffic is lost when a link fails or the IGP moves.

`python -m bench.repair PLANE FECS` runs one size, with probes rare enough for an emulated machine.
"""

import contextlib
import os
import socket
import struct
import sys
import threading
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from bench import frames, workload
from bench.client import Client
from bench.testbed import Options, Samples, Testbed, testbed
from lab.config import ldp_config, root_config
from lab.waiting import wait_for

_TICK_SECONDS = 0.002
_EMULATED_TICK_SECONDS = 0.05  # or the probes, which have priority, starve the router
_FLOWS = 6
_PROBE = struct.Struct("!4sHI")  # a mark, the stream and the tick
_MARK = b"lsrd"
_SO_RCVBUFFORCE = 33
_HOLD_SECONDS = 3600  # the scripted peers send no keepalives
_GROUP = 10  # the nexthop object of all routes; 1 and 2 are the two peers

Arrivals = dict[tuple[int, int], int]
"""For each stream and tick, the number of the link by which it left with a label."""


class Traffic:
    """Streams of probes that enter by the third link, as IP and under a label, and leave by the first two."""

    def __init__(self, bed: Testbed, targets: list[tuple[str, int]], tick: float = _TICK_SECONDS) -> None:
        self._bed, self._links, self._tick = bed, bed.lab.links, tick
        self._frames = [
            frames.frame(self._links[2], f"198.18.0.{flow}", address, bytes(_PROBE.size), top)[: -_PROBE.size]
            for address, label in targets
            for top in (None, label)
            for flow in range(1, 1 + _FLOWS)
        ]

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


def _fail_first_link(bed: Testbed) -> None:
    """The router loses the carrier."""
    far = bed.lab.links[0].b
    far.node.ip(f"link set {far.interface} down")


def ldp(options: Options, times: float, dataplane: str = "bpf", tick: float = _TICK_SECONDS) -> Samples:
    """All FECs share a nexthop group. It moves between two peers, and then has both while the link to one fails."""
    with testbed(0, peers=3, dataplane=dataplane) as bed, Client() as client, contextlib.ExitStack() as drivers:
        bed.fecs, router = workload.prefixes("ipv4", round(times * options.fecs)), bed.router
        router.config = root_config(ldp_config(router) | {"peers": {"session-ka-holdtime": _HOLD_SECONDS}})
        hops = (
            f"nexthop add id {n} via {link.b.address} dev {link.a.interface}" for n, link in enumerate(bed.lab.links, 1)
        )
        router.ip_batch(
            [*hops, f"nexthop add id {_GROUP} group 1", *(f"route add {fec} nhid {_GROUP}" for fec in bed.fecs)]
        )
        with bed.running(router):
            for number in (0, 1):
                driver = drivers.enter_context(contextlib.closing(bed.driver(number)))
                driver.connect(keepalive=_HOLD_SECONDS)
                driver.time_advertising()
                driver.time_learning()
            bed.wait_idle()
            chosen = bed.fecs[0], bed.fecs[len(bed.fecs) // 2], bed.fecs[-1]
            traffic = Traffic(bed, [(fec.partition("/")[0], _in_label(client, fec)) for fec in chosen], tick)
            wait_for(traffic.flows, "traffic", timeout=300)
            move = partial(router.ip, f"nexthop replace id {_GROUP} group 2")
            yield f"lost in move x{times}", traffic.seconds_lost(move, new_link=1)
            router.ip(f"nexthop replace id {_GROUP} group 1/2")
            bed.wait_idle()
            yield f"lost in failure x{times}", traffic.seconds_lost(partial(_fail_first_link, bed))


def _in_label(client: Client, fec: str) -> int:
    return int(client.value(f"/routing/mpls/lfib/entry[owner=ldp][name={fec}]/in-label"))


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
            yield f"lost to backup {count}", traffic.seconds_lost(partial(_fail_first_link, bed))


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


if __name__ == "__main__":
    for sample, seconds in ldp(Options(1, int(sys.argv[2])), 1, sys.argv[1], _EMULATED_TICK_SECONDS):
        print(f"{sample.removesuffix(' x1')}: {1000 * seconds:.0f} ms")
