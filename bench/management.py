"""The gNMI server: Get, events, many subscribers and Set."""

import json
import multiprocessing
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from functools import partial
from multiprocessing.synchronize import Event
from pathlib import Path
from statistics import quantiles

import grpc

from bench import meters, workload
from bench.client import BINDINGS, Client, set_request
from bench.driver import Driver
from bench.signalling import exchange_mappings
from bench.testbed import Options, Samples, Testbed, testbed
from lab import peer
from lab.config import LDP

_ECHO_ADDRESS = "127.0.0.1:9340"
_SESSIONS = 100
_BURSTS, _BURST_SIZE = 20, 1000


def get(options: Options, size: str) -> Samples:
    """Time a Get of one FEC and of one peer, in a "small" or a "large" table."""
    with testbed(options.fecs if size == "large" else 10) as bed, bed.running(bed.router), Client() as client:
        driver = bed.driver()
        list(exchange_mappings(bed, driver))
        paths = {
            "fec": f"{BINDINGS}/fec-label[fec={bed.fecs[-1]}]",
            "peer": f"{LDP}/peers/peer[lsr-id={driver.lsr_id}][label-space-id=0]",
        }
        for _ in range(options.runs):
            for name, path in paths.items():
                yield f"get {name} {size}", meters.median_seconds(partial(client.get, path))


def events(options: Options) -> Samples:
    """Time the way from a closed session to its event, beside the round trip of a bare gRPC call."""
    context = multiprocessing.get_context("spawn")
    with testbed(10) as bed, bed.running(bed.router), Client() as client, closing(bed.driver()) as driver:
        serving = context.Event()
        echo = context.Process(target=_serve_echo, args=(serving,), daemon=True)
        echo.start()
        serving.wait(60)
        stream = client.changes("/ietf-mpls-ldp:mpls-ldp-peer-event")
        with grpc.insecure_channel(_ECHO_ADDRESS) as channel:
            call: grpc.UnaryUnaryMultiCallable[bytes, bytes] = channel.unary_unary("/echo/Echo")
            for _ in range(options.runs):
                yield (
                    "event",
                    quantiles((_event_delay(driver, stream) for _ in range(_SESSIONS)), n=100, method="inclusive")[-1],
                )
                yield "round trip", meters.median_seconds(partial(call, b"."), 501)
        echo.kill()


def _serve_echo(serving: Event) -> None:
    server = grpc.server(ThreadPoolExecutor(1))
    echo: grpc.RpcMethodHandler[bytes, bytes] = grpc.unary_unary_rpc_method_handler(lambda request, _: request)
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("echo", {"Echo": echo})])
    server.add_insecure_port(_ECHO_ADDRESS)
    server.start()
    serving.set()
    server.wait_for_termination()


def _event_delay(driver: Driver, stream: Iterator[bytes]) -> float:
    driver.connect()
    next(stream)
    time.sleep(0.05)  # idle again
    started = time.perf_counter()
    driver.session.close()
    event = next(stream)
    elapsed = time.perf_counter() - started
    if b'"down"' not in event:
        raise RuntimeError(f"expected a down event, not {event!r}")
    return elapsed


def subscribers(options: Options) -> Samples:
    """Measure the agent's CPU time for the same changes with one subscriber and with 50."""
    with testbed(10) as bed, bed.running(bed.router), closing(bed.driver()) as driver:
        list(exchange_mappings(bed, driver))
        for _ in range(options.runs):
            for count in (1, 50):
                yield f"subscribers {count}", _agent_cpu(bed, driver, count)


def _agent_cpu(bed: Testbed, driver: Driver, count: int) -> float:
    fecs = workload.prefixes("mixed", _BURSTS * _BURST_SIZE // 2)
    bursts = [
        workload.label_pdus(driver.lsr_id, kind, fecs[start : start + _BURST_SIZE])
        for kind in (peer.MAPPING, peer.WITHDRAW)
        for start in range(0, len(fecs), _BURST_SIZE)
    ]
    received, agent = [0] * count, [bed.router.pid("agent")]

    def read(number: int, stream: Iterator[bytes]) -> None:
        with suppress(grpc.RpcError):
            for response in stream:
                received[number] += len(response)

    with ExitStack() as stack:
        for number in range(count):
            threading.Thread(target=read, args=(number, stack.enter_context(Client()).changes(BINDINGS))).start()
        bed.wait_idle()
        before = meters.cpu_seconds(agent)
        for burst in bursts:
            driver.session.send_raw(burst)
            meters.wait_idle(agent, quiet_seconds=0.2)  # so that nothing is coalesced away
        used = meters.cpu_seconds(agent) - before
        driver.wait_for_messages(peer.RELEASE, len(fecs))
        if min(received) < 20 * len(fecs):
            raise RuntimeError(f"a subscriber got only {min(received)} bytes")
    return used


def static_lsps(options: Options) -> Samples:
    """Time Sets of one and of 10,000 static LSPs, beside yanglint validating the latter."""
    with testbed(10) as bed, bed.running(bed.router), Client() as client:
        link, lsps = bed.lab.links[0], bed.static_lsps(10_000)
        one = workload.static_lsp(10_000, link.a.interface, link.b.address)
        one_path = f"{workload.STATIC_LSPS}/static-lsp[name={one['name']}]"

        def add_and_remove() -> None:
            client.set(set_request(one_path, one))
            client.set(set_request(one_path, None))

        for _ in range(options.runs):
            yield "set one among none", meters.median_seconds(add_and_remove, 21) / 2
            yield "set 10000", meters.seconds(partial(client.set, set_request(workload.STATIC_LSPS, lsps)))
            bed.wait_idle()
            yield "set one among 10000", meters.median_seconds(add_and_remove, 21) / 2
            client.set(set_request(workload.STATIC_LSPS, None))
            bed.wait_idle()
            yield "yanglint", _yanglint(bed, lsps)


def _yanglint(bed: Testbed, lsps: object) -> float:
    """Seconds that yanglint takes to validate the LSPs."""
    interface = {"name": bed.lab.links[0].a.interface, "type": "iana-if-type:ethernetCsmacd"}
    data, ours = bed.lab.directory / "lsps.json", Path(__file__).parent.parent / "yang"
    tree = {
        "ietf-interfaces:interfaces": {"interface": [interface]},
        "ietf-routing:routing": {"ietf-mpls:mpls": {"ietf-mpls-static:static-lsps": lsps}},
    }
    data.write_text(json.dumps(tree))
    bundled = Path(sys.prefix, "share/yang/modules")
    modules = [bundled / "iana/iana-if-type.yang", ours / "ietf-mpls-static.yang", ours / "lsrd-mpls.yang"]
    command: list[str | Path] = ["yanglint", "-t", "config", "-p", bundled, "-p", ours, *modules, data]
    return meters.seconds(lambda: subprocess.run(command, check=True, capture_output=True))
