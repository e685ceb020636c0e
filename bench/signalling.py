"""LDP itself: lsrd and FRR in turn, on the same routes and with the same peers."""

import socket
import struct
import time
from contextlib import ExitStack, closing
from statistics import median

from bench import meters
from bench.client import BINDINGS, Client
from bench.driver import Driver
from bench.testbed import Options, Samples, Testbed, testbed
from lab import peer
from lab.frr import Frr
from lab.router import Router

_PEERS = 10
_NEW_ROUTES = 11


def ipv4(options: Options) -> Samples:
    with testbed(options.fecs, peers=_PEERS) as bed:
        drivers, daemons = [bed.driver(number) for number in range(_PEERS)], _daemons(bed)
        for _ in range(options.runs):
            for name, daemon in daemons.items():
                yield from ((f"{name} {work}", value) for work, value in _whole_life(bed, daemon, drivers))


def shapes(options: Options) -> Samples:
    for shape in ("ipv6", "mixed"):
        with testbed(options.fecs, shape) as bed:
            driver, daemons = bed.driver(), _daemons(bed)
            for _ in range(options.runs):
                for name, daemon in daemons.items():
                    with bed.running(daemon), closing(driver):
                        yield from ((f"{name} {work} {shape}", value) for work, value in exchange(bed, driver))


def exchange(bed: Testbed, driver: Driver) -> Samples:
    """Open a session, and pass all mappings one way and then the other."""
    driver.connect()
    yield "advertise", driver.hear_mappings()
    bed.settle()
    yield "learn", driver.teach()
    bed.settle()


def _daemons(bed: Testbed) -> dict[str, Router | Frr]:
    return {"lsrd": bed.router, "frr": bed.frr()}


def _whole_life(bed: Testbed, daemon: Router | Frr, drivers: list[Driver]) -> Samples:
    with bed.running(daemon) as start_seconds, ExitStack() as stack:
        yield "start", start_seconds
        first, *others = (stack.enter_context(closing(driver)) for driver in drivers)
        yield from exchange(bed, first)
        yield "memory 1", meters.pss_bytes(bed.router.pids())
        yield "route", _new_route(bed, first)
        for driver in others:
            driver.connect()
            driver.hear_mappings()
            driver.teach()
        bed.settle()
        yield "memory 10", meters.pss_bytes(bed.router.pids())
    with bed.running(daemon) as start_seconds, closing(first):
        yield "start", start_seconds
        yield from exchange(bed, first)
        yield "dump", _dump(daemon, len(bed.fecs))
        bed.settle()
        yield "withdraw", first.withdraw()


def _dump(daemon: Router | Frr, count: int) -> float:
    started = time.perf_counter()
    if isinstance(daemon, Frr):
        size = len(daemon.show("show mpls ldp binding json"))
    else:
        with Client() as client:
            size = client.once(BINDINGS)
    if size < 50 * count:
        raise RuntimeError(f"{size} bytes cannot hold {count} bindings")
    return time.perf_counter() - started


def _new_route(bed: Testbed, driver: Driver) -> float:
    """By a bare netlink message, since starting `ip` takes longer than what is measured."""
    gateway, delays = socket.inet_aton(bed.lab.links[0].b.address), []
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW) as netlink:
        for number in range(_NEW_ROUTES):
            header = struct.pack("IHHII", 44, 24, 0x401, 0, 0)  # RTM_NEWROUTE; NLM_F_REQUEST and NLM_F_CREATE
            route = struct.pack("8BI", socket.AF_INET, 32, 0, 0, 254, 3, 0, 1, 0)  # main table, boot, unicast
            attributes = struct.pack("HH4sHH4s", 8, 1, bytes([198, 51, 100, number]), 8, 5, gateway)
            started = time.perf_counter()
            netlink.send(header + route + attributes)
            delays.append(driver.arrival(peer.MAPPING, 1) - started)
    bed.router.ip("route flush root 198.51.100.0/24")
    return median(delays)
