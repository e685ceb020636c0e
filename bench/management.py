"""The gNMI server: Get, many subscribers, samples and Set."""

import json
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path

import grpc

from bench import meters, workload
from bench.client import BINDINGS, SYNC, Client, set_request
from bench.driver import Driver
from bench.signalling import exchange_mappings
from bench.testbed import Options, Samples, Testbed, testbed
from lab import peer
from lab.config import LDP

_BURSTS, _BURST_SIZE = 20, 1000
_LFIB = "/ietf-routing:routing/ietf-mpls:mpls/lsrd-mpls:lfib"
_SAMPLE_SECONDS, _SAMPLES = 10, 2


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


def subscribers(options: Options) -> Samples:
    """Measure the agent's CPU time for the same changes with one subscriber and with 50."""
    with testbed(10) as bed, bed.running(bed.router), closing(bed.driver()) as driver:
        list(exchange_mappings(bed, driver))
        for _ in range(options.few_runs):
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


def counters(options: Options) -> Samples:
    """Measure the CPU that all processes use to sample the counters of every LSP, each of which has had traffic."""
    with testbed(options.fecs, dataplane="bpf") as bed, bed.running(bed.router), closing(bed.driver()) as driver:
        list(exchange_mappings(bed, driver))
        _send_to_each(bed)
        pids = bed.router.pids()
        with Client() as client:
            last = client.value(f"{_LFIB}/entry[owner=ldp][name={bed.fecs[-1]}]/statistics")
            if not any(map(int, last.values())):
                raise RuntimeError("the last LSP has counted no packet")
            yield "not sampling", meters.cpu_percent(pids, partial(time.sleep, 2))
            stream, sizes = client.samples(f"{_LFIB}/entry/statistics", _SAMPLE_SECONDS), list[int]()

            def read() -> None:
                with suppress(grpc.RpcError):
                    sizes.extend(map(len, stream))

            whole = sum(map(len, iter(stream.__next__, SYNC)))
            threading.Thread(target=read).start()
            time.sleep(_SAMPLE_SECONDS / 4)  # so that the period begins and ends between two samples
            yield "sampling", meters.cpu_percent(pids, partial(time.sleep, _SAMPLES * _SAMPLE_SECONDS))
            if round(sum(sizes) / whole, 1) != _SAMPLES:
                raise RuntimeError(f"{sum(sizes) / whole:.1f} samples arrived instead of {_SAMPLES}")


def _send_to_each(bed: Testbed) -> None:
    """Send one datagram from the router into each LSP. The peer at the other end of the link drops them."""
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        for number, fec in enumerate(bed.fecs):
            sender.sendto(bytes(number % 1200), (fec.partition("/")[0], 9))


def static_lsps(options: Options) -> Samples:
    """Time Sets of one and of 10,000 static LSPs, beside yanglint validating the latter."""
    with testbed(10) as bed, bed.running(bed.router), Client() as client:
        link, lsps = bed.lab.links[0], bed.static_lsps(10_000)
        one = workload.static_lsp(10_000, link.a.interface, link.b.address)
        one_path = f"{workload.STATIC_LSPS}/static-lsp[name={one['name']}]"

        def add_and_remove() -> None:
            client.set(set_request(one_path, one))
            client.set(set_request(one_path, None))

        for _ in range(options.few_runs):
            yield "set one among none", meters.median_seconds(add_and_remove, 21) / 2
            yield "set 10000", meters.seconds(partial(client.set, set_request(workload.STATIC_LSPS, lsps)))
            bed.wait_idle()
            yield "set one among 10000", meters.median_seconds(add_and_remove, 21) / 2
            client.set(set_request(workload.STATIC_LSPS, None))
            bed.wait_idle()
            command = yanglint_command(bed, lsps)
            yield "yanglint", meters.seconds(partial(subprocess.run, command, check=True, capture_output=True))


def yanglint_command(bed: Testbed, lsps: object) -> list[str | Path]:
    """Write the LSPs to a file, and return the command that validates it."""
    interface = {"name": bed.lab.links[0].a.interface, "type": "iana-if-type:ethernetCsmacd"}
    data, ours = bed.lab.directory / "lsps.json", Path(__file__).parent.parent / "yang"
    tree = {
        "ietf-interfaces:interfaces": {"interface": [interface]},
        "ietf-routing:routing": {"ietf-mpls:mpls": {"ietf-mpls-static:static-lsps": lsps}},
    }
    data.write_text(json.dumps(tree))
    bundled = Path(sys.prefix, "share/yang/modules")
    modules = [bundled / "iana/iana-if-type.yang", ours / "ietf-mpls-static.yang", ours / "lsrd-mpls.yang"]
    return ["yanglint", "-t", "config", "-p", bundled, "-p", ours, *modules, data]
