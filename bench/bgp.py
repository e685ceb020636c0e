"""A full BGP table over ten next hops: zebra alone, and then zebra with lsrd on the bpf data plane."""

import socket
import struct
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from statistics import median

from bench import frames, meters
from bench.client import Client
from bench.scale import timer_watch
from bench.testbed import Options, Samples, Testbed, testbed
from forwarding.rib.zebra import dialects, zapi
from lab import peer
from lab.frr import Frr
from lab.waiting import wait_for

_NEXT_HOPS = [f"10.254.0.{number}" for number in range(1, 11)]
_ZEBRA = "/routing/mpls/zebra"
_TIMEOUT_SECONDS, _POLL_SECONDS = 900, 0.1
_FIRST_LABEL, _CHANGES, _PROBES = 1000, 9, 20
_ROUTE_ADD_BEFORE_REDISTRIBUTE = 3  # in the numbering of every release
_RECURSIVE_IBGP, _HAS_NEXT_HOPS, _UNICAST, _IPV4_GATEWAY = 0x05, 0x01, 1, 2


def _network(number: int) -> bytes:
    """The first three octets of a route's /24."""
    return ((32 << 16) + number).to_bytes(3)


def _host(number: int) -> str:
    return socket.inet_ntoa(_network(number) + b"\1")


@contextmanager
def _feeding(frr: Frr, count: int) -> Iterator[float]:
    """Give zebra the routes as bgpd would, but as fast as it takes them. Yields when that began."""
    (dialect,) = dialects.of_version(frr.show("show version", "zebra").split()[1])
    head = zapi.ROUTE_HEAD.pack(dialect.bgp, 0, _RECURSIVE_IBGP, _HAS_NEXT_HOPS, _UNICAST, socket.AF_INET, 24)
    hops = [struct.pack("!HIBB4sI", 1, 0, _IPV4_GATEWAY, 0, socket.inet_aton(each), 0) for each in _NEXT_HOPS]
    add = partial(zapi.encode, dialect.redistribute - _ROUTE_ADD_BEFORE_REDISTRIBUTE)
    routes = b"".join(add(head + _network(number) + hops[number % len(hops)]) for number in range(count))
    with socket.socket(socket.AF_UNIX) as bgpd, ThreadPoolExecutor(1) as pool:
        bgpd.connect(str(frr.zebra_socket))
        sending = pool.submit(bgpd.sendall, zapi.hello(dialect.hello, dialect.bgp) + routes)
        yield time.perf_counter()
        sending.result()


def table(options: Options, with_lsrd: bool) -> Samples:
    """Ten times the usual number of FECs, as BGP routes. It takes long, so it runs once."""
    count = 10 * options.fecs
    with testbed(0, peers=3, dataplane="bpf") as bed:
        for address in _NEXT_HOPS:
            bed.router.route(address, bed.lab.links[0].b.address)
        frr = bed.lab.frr(bed.router, daemons=[])
        frr.start()
        yield from _with_lsrd(bed, frr, count) if with_lsrd else _alone(bed, frr, count)


def _alone(bed: Testbed, frr: Frr, count: int) -> Samples:
    with _feeding(frr, count) as started:
        while not bed.router.ip(f"route get {_host(count - 1)}", check=False):
            time.sleep(_POLL_SECONDS)
            if time.perf_counter() - started > _TIMEOUT_SECONDS:
                raise TimeoutError("zebra did not install the routes")
        yield "zebra install", time.perf_counter() - started
        bed.wait_idle()
        yield "zebra memory", meters.pss_bytes([frr.processes["zebra"].pid])
        yield "zebra cpu", meters.cpu_seconds([frr.processes["zebra"].pid])


def _with_lsrd(bed: Testbed, frr: Frr, count: int) -> Samples:
    router, end = bed.router, bed.lab.links[0].b
    assert isinstance(router.config, dict)
    router.config["ietf-routing:routing"]["ietf-mpls:mpls"] = {"lsrd-mpls:zebra": {"socket": str(frr.zebra_socket)}}
    router.start()
    with Client() as client, peer.ScriptedPeer(end.node.loopback, end.node.netns) as core:
        core.send_hellos(end.interface)
        session = core.establish(router.loopback, keepalive=3600)
        session.send(peer.address_message(end.address), *_mappings(_FIRST_LABEL))
        wait_for(lambda: client.value(f"{_ZEBRA}/connected"), "the connection to zebra")
        pids = list(router.processes().values())

        def following() -> int:
            next_hops = client.value(_ZEBRA).get("next-hop", ())
            return sum(each["routes"] for each in next_hops if each["status"] == "lsp")

        with ExitStack() as feeding:
            with timer_watch(bed) as lateness:
                cpu, started = meters.cpu_seconds(pids), feeding.enter_context(_feeding(frr, count))
                while following() < count:
                    time.sleep(_POLL_SECONDS)
                    if time.perf_counter() - started > _TIMEOUT_SECONDS:
                        raise TimeoutError(f"only {following()} routes follow an LSP")
                yield "bgp install", time.perf_counter() - started
                _seconds_until_labelled(bed, count, _FIRST_LABEL, lambda: None)
                bed.wait_idle()
                yield "bgp cpu", meters.cpu_seconds(pids) - cpu
                yield "bgp memory", meters.pss_bytes(pids)
                firsts = (_FIRST_LABEL * (2 + number) for number in range(_CHANGES))
                changes = (_seconds_until_labelled(bed, count, n, partial(session.send, *_mappings(n))) for n in firsts)
                yield "bgp change", median(changes)
            yield "bgp late", lateness[0]


def _mappings(first_label: int) -> list[bytes]:
    return [peer.label_message(peer.MAPPING, f"{each}/32", first_label + n) for n, each in enumerate(_NEXT_HOPS)]


def _seconds_until_labelled(bed: Testbed, count: int, first_label: int, change: Callable[[], object]) -> float:
    """From a change until packets for routes all over the table, and of every next hop, leave with these labels."""
    out, _, into = bed.lab.links
    spread = {count - 1, *((count // _PROBES * at // 10 * 10 + at % 10) % count for at in range(_PROBES))}
    waiting = {number: frames.frame(into, "198.18.0.1", _host(number), number.to_bytes(4)) for number in spread}
    with frames.packet_socket(into) as sender, frames.packet_socket(out, frames.ETH_P_MPLS) as tap:
        started = time.perf_counter()
        change()
        while waiting:
            if time.perf_counter() - started > 30:
                raise TimeoutError(f"routes {sorted(waiting)} did not get their label")
            time.sleep(0.001)
            for probe in waiting.values():
                sender.send(probe)
            with suppress(BlockingIOError):
                while frame := tap.recv(128, socket.MSG_DONTWAIT):
                    number, label = int.from_bytes(frame[-4:]), int.from_bytes(frame[14:17]) >> 4
                    if label == first_label + number % len(_NEXT_HOPS):
                        waiting.pop(number, None)
        return time.perf_counter() - started
