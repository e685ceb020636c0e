"""LDP itself: lsrd and FRR in turn, on the same routes and with the same peers."""

import socket
import time
from contextlib import ExitStack, closing
from statistics import median

from bench import meters, workload
from bench.client import BINDINGS, Client
from bench.driver import Driver
from bench.testbed import SETTLED_SECONDS, Options, Samples, Testbed, testbed
from lab import peer
from lab.frr import Frr
from lab.router import Router

_PEERS = 10
_NEW_ROUTES = 11


def ipv4(options: Options) -> Samples:
    """Measure start, signalling and memory with IPv4 host routes."""
    with testbed(options.fecs) as bed:
        driver, daemons = bed.driver(), _daemons(bed)
        for _ in range(options.runs):
            for name, daemon in daemons.items():
                yield from ((f"{name} {work}", value) for work, value in _measure_daemon(bed, daemon, driver))


def other_prefixes(options: Options, shape: str) -> Samples:
    """Time signalling with "ipv6" prefixes, or with IPv4 prefixes of "mixed" lengths."""
    with testbed(options.fecs, shape) as bed:
        driver, daemons = bed.driver(), _daemons(bed)
        for _ in range(options.few_runs):
            for name, daemon in daemons.items():
                with bed.running(daemon), closing(driver):
                    yield from ((f"{name} {work} {shape}", value) for work, value in exchange_mappings(bed, driver))


def ten_peers(options: Options) -> Samples:
    """Measure memory after ten peers have each sent and received all mappings."""
    with testbed(options.fecs, peers=_PEERS) as bed:
        drivers, daemons = [bed.driver(number) for number in range(_PEERS)], _daemons(bed)
        for _ in range(options.few_runs):
            for name, daemon in daemons.items():
                with bed.running(daemon), ExitStack() as stack:
                    for driver in drivers:
                        stack.enter_context(closing(driver)).connect()
                        driver.time_advertising()
                        driver.time_learning()
                    bed.wait_idle()
                    yield f"{name} memory {_PEERS}", meters.pss_bytes(bed.router.pids())


def exchange_mappings(bed: Testbed, driver: Driver) -> Samples:
    """Open a session, and pass all mappings one way and then the other."""
    pids = bed.router.pids()
    before = meters.cpu_seconds(pids)
    driver.connect()
    yield "advertise", driver.time_advertising()
    meters.wait_idle(pids, SETTLED_SECONDS)
    yield "advertise cpu", meters.cpu_seconds(pids) - before
    yield "learn", driver.time_learning()
    bed.wait_idle()


def _daemons(bed: Testbed) -> dict[str, Router | Frr]:
    return {"lsrd": bed.router, "frr": bed.frr()}


def _measure_daemon(bed: Testbed, daemon: Router | Frr, driver: Driver) -> Samples:
    with bed.running(daemon) as start_seconds, closing(driver):
        yield "start", start_seconds
        yield from exchange_mappings(bed, driver)
        yield "memory 1", meters.pss_bytes(bed.router.pids())
        yield "route", _time_new_route(bed, driver)
        bed.wait_idle()
        yield "dump", _time_dump(daemon, len(bed.fecs))
        bed.wait_idle()
        yield "withdraw", driver.time_withdrawing()


def _time_dump(daemon: Router | Frr, count: int) -> float:
    """Seconds until a client has all bindings."""
    started = time.perf_counter()
    if isinstance(daemon, Frr):
        size = len(daemon.show("show mpls ldp binding json"))
    else:
        with Client() as client:
            size = client.once(BINDINGS)
    if size < 50 * count:
        raise RuntimeError(f"{size} bytes cannot hold {count} bindings")
    return time.perf_counter() - started


def _time_new_route(bed: Testbed, driver: Driver) -> float:
    """Median seconds from a new route to its mapping. It uses netlink, since starting `ip` takes longer than that."""
    gateway, delays = bed.lab.links[0].b.address, []
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW) as netlink:
        for number in range(_NEW_ROUTES):
            request = workload.route_request(f"198.51.100.{number}/32", gateway)
            started = time.perf_counter()
            netlink.send(request)
            delays.append(driver.wait_for_messages(peer.MAPPING, 1) - started)
    bed.router.ip("route flush root 198.51.100.0/24")
    return median(delays)
