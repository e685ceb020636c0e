"""Events: how soon one arrives, with the agent idle and busy, and how many arrive in a second."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from itertools import islice
from statistics import median, quantiles

import grpc

from bench import bare_grpc, meters, workload
from bench.client import BINDINGS, Client, set_request
from bench.driver import Driver
from bench.signalling import exchange_mappings
from bench.testbed import Options, Samples, Testbed, testbed

_PEER_EVENT, _FEC_EVENT = "/ietf-mpls-ldp:mpls-ldp-peer-event", "/ietf-mpls-ldp:mpls-ldp-fec-event"
_SYSTEM = "/lsrd-system:system"
_CLOSES_PER_RUN = 60
_PAUSE_SECONDS = 0.05  # after which every process is asleep again
_FLAP_SECONDS = 0.01
_LARGE_SET = 50_000
_LARGEST_GET_FECS, _LARGEST_GET_BYTES = 42_000, 10**7  # which leaves room for the labels of the peer that flaps


def session_close(options: Options) -> Samples:
    """Time the way from a closed session to its event, in turns with a bare gRPC echo after the same pause."""
    with testbed(10) as bed, bed.running(bed.router), Client() as client, bare_grpc.bare_server() as channel:
        stream, driver = client.changes(_PEER_EVENT), bed.driver()
        echo: grpc.UnaryUnaryMultiCallable[bytes, bytes] = channel.unary_unary(bare_grpc.ECHO)
        echo(b"")  # connects
        delays: dict[str, list[float]] = {"event": [], "echo": []}
        with closing(driver):
            for _ in range(options.runs * _CLOSES_PER_RUN):
                delays["event"].append(_flap(driver, stream, _PAUSE_SECONDS)[1])
                time.sleep(_PAUSE_SECONDS)
                delays["echo"].append(meters.seconds(partial(echo, b".")))
    for name, seconds in delays.items():
        yield f"{name} median", median(seconds)
        yield f"{name} p99", quantiles(seconds, n=100, method="inclusive")[-1]


def _flap(driver: Driver, stream: Iterator[bytes], pause: float) -> tuple[float, float]:
    """Open a session and close it after a pause. Returns the seconds until each of the two events."""
    driver.connect()
    up = meters.seconds(partial(next, stream))
    time.sleep(pause)
    started = time.perf_counter()
    driver.session.close()
    event = next(stream)
    down = time.perf_counter() - started
    if b'"down"' not in event:
        raise RuntimeError(f"expected a down event, not {event!r}")
    return up, down


def during_set(_: Options) -> Samples:
    """Time the slowest peer event at rest, and while 50,000 static LSPs are set."""
    with testbed(10) as bed, bed.running(bed.router), Client() as client:
        request = set_request(workload.STATIC_LSPS, bed.static_lsps(_LARGE_SET))
        yield "event at rest", _slowest_event(bed, partial(time.sleep, 2))
        yield "event during set", _slowest_event(bed, partial(client.set, request))


def during_get(_: Options) -> Samples:
    """Time the slowest peer event during a Get of bindings as large as the default max-get-size allows."""
    with testbed(_LARGEST_GET_FECS, peers=2) as bed, bed.running(bed.router), Client() as client:

        def get() -> None:
            if (size := len(client.get(BINDINGS))) < _LARGEST_GET_BYTES:
                raise RuntimeError(f"the answer has only {size} bytes")

        with closing(bed.driver()) as driver:
            list(exchange_mappings(bed, driver))
            yield "event during get", _slowest_event(bed, get)


def _slowest_event(bed: Testbed, work: Callable[[], object]) -> float:
    """The longest delay of an event of a session that flaps as long as `work` runs, and for a second more."""
    with Client() as client, closing(Driver(bed.lab.links[-1])) as driver, ThreadPoolExecutor(1) as pool:
        stream, delays = client.changes(_PEER_EVENT), list[float]()
        _flap(driver, stream, 0)  # connects, and makes the adjacency
        working, ended = pool.submit(work), pool.submit(time.sleep, 1)
        while not ended.done():
            delays += _flap(driver, stream, _FLAP_SECONDS)
        working.result()
    return max(delays)


def fec_events(options: Options) -> Samples:
    """Count the events a second as all FECs go up, beside a bare gRPC stream of the same messages."""
    with testbed(options.fecs) as bed, bed.running(bed.router), Client() as client, closing(bed.driver()) as driver:
        client.set(set_request(f"{_SYSTEM}/events", {"rate-limit": 1_000_000, "log-size": 2 * options.fecs}))
        driver.connect()
        driver.time_advertising()
        bed.wait_idle()
        stream = client.changes(_FEC_EVENT)
        with ThreadPoolExecutor(1) as pool:
            learning = pool.submit(driver.time_learning)
            messages, rate = _receive(stream, options.fecs)
            learning.result()
        yield "fec events", rate
        with bare_grpc.bare_server(messages) as channel:
            call: grpc.UnaryStreamMultiCallable[bytes, bytes] = channel.unary_stream(bare_grpc.STREAM)
            yield "bare stream", _receive(call(b""), len(messages))[1]


def _receive(stream: Iterator[bytes], count: int) -> tuple[list[bytes], float]:
    """So many messages, and how many came in a second, from the first to the last."""
    first = next(stream)
    started = time.perf_counter()
    rest = list(islice(stream, count - 1))
    return [first, *rest], len(rest) / (time.perf_counter() - started)
