"""Ten times the FECs, 200 peers, timers under load, and doing nothing."""

import multiprocessing
import select
import socket
import struct
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from multiprocessing.connection import Connection

import grpc

from bench import meters, workload
from bench.client import Client, set_request
from bench.signalling import exchange_mappings
from bench.testbed import Options, Samples, Testbed, testbed
from lab import peer
from lab.config import LDP, ldp_config, root_config
from lab.namespace import Namespace
from lab.network import Lab

_HELLO_SECONDS, _KEEPALIVE_SECONDS = 5, 1  # the latter is a third of what the watching peer proposes
_IDLE_SECONDS = 5
_PEERS, _STAY_SECONDS = 200, 45


def table(options: Options, times: int) -> Samples:
    """Measure time and memory with `times` the usual FECs; also idle CPU if that is 1, and else timers under load."""
    with testbed(times * options.fecs, peers=2) as bed:
        driver = bed.driver()
        for _ in range(options.few_runs if times == 1 else 1):
            with bed.running(bed.router) as start_seconds, closing(driver):
                exchange = dict(exchange_mappings(bed, driver))
                elapsed = start_seconds + exchange["advertise"] + exchange["learn"]
                pids = bed.router.pids()
                yield f"memory x{times}", meters.pss_bytes(pids)
                if times == 1:
                    yield "idle", meters.cpu_percent(pids, partial(time.sleep, _IDLE_SECONDS))
                yield f"time x{times}", elapsed + driver.time_withdrawing()
                if times > 1:
                    with timer_watch(bed) as lateness, ThreadPoolExecutor() as pool, Client() as client:
                        request = set_request(workload.STATIC_LSPS, bed.static_lsps(10_000))
                        learning, getting = pool.submit(driver.time_learning), pool.submit(_get_all, client)
                        client.set(request)
                        learning.result()
                        getting.result()
                        driver.time_withdrawing()
                        client.set(set_request(workload.STATIC_LSPS, None))
                    yield "late", lateness[0]


def _get_all(client: Client) -> None:
    try:
        client.get("/")
    except grpc.RpcError as error:
        if "Subscribe" not in str(error):  # too large for one message is the expected answer
            raise


@contextmanager
def timer_watch(bed: Testbed) -> Iterator[list[float]]:
    """Run a second peer that times hellos and keepalives. Afterwards the list holds the worst lateness in seconds.

    It has a process of its own, so that our work does not delay it.
    """
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    end = bed.lab.links[1].b
    result: list[float] = []
    arguments = (theirs, end.node.netns, end.node.loopback, end.interface, end.address, bed.router.loopback)
    context.Process(target=_time_arrivals, args=arguments, daemon=True).start()
    theirs.close()
    ours.recv()
    yield result
    ours.send("stop")
    result.append(ours.recv())


def _time_arrivals(parent: Connection, netns: str, lsr_id: str, interface: str, address: str, router: str) -> None:
    with peer.ScriptedPeer(lsr_id, netns) as watcher, Namespace(netns).socket(kind=socket.SOCK_DGRAM) as hellos:
        hellos.bind(("224.0.0.2", 646))
        group = struct.pack("4s4s", socket.inet_aton("224.0.0.2"), socket.inet_aton(address))
        hellos.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, group)
        watcher.send_hellos(interface)
        session = watcher.establish(router, keepalive=3 * _KEEPALIVE_SECONDS)
        parent.send("up")
        intervals = {hellos: _HELLO_SECONDS, session.socket: _KEEPALIVE_SECONDS}
        received_at, sent_at, worst = dict.fromkeys(intervals, time.monotonic()), 0.0, 0.0
        while not parent.poll():
            readable = select.select(list(intervals), [], [], 0.2)[0]
            now = time.monotonic()
            worst = max(worst, *(now - received_at[source] - interval for source, interval in intervals.items()))
            for source in readable:
                if not (data := source.recv(1 << 20)):
                    raise EOFError("the router closed the watching peer's session")
                if source is not hellos or data[4:8] == socket.inet_aton(router):
                    received_at[source] = now
            if now - sent_at > 0.5:
                session.send(peer.message(peer.KEEPALIVE))
                sent_at = now
        parent.send(worst)


def many_peers(options: Options) -> Samples:
    """Count the sessions of 200 that are not up after a while. It times nothing, so it runs once."""
    with Lab() as lab, ExitStack() as stack:
        router, others = lab.router("dut"), lab.host("peers")
        ends = [lab.link(others, router, names=(f"e{n}", f"e{n}")).a for n in range(_PEERS)]
        others.route(f"{router.loopback}/32", lab.links[0].b.address)
        router.config = root_config(ldp_config(router))
        router.start()
        sessions = []
        for end in ends:  # the router's address is the higher, so it connects
            lsr = stack.enter_context(peer.ScriptedPeer(end.address, others.netns))
            lsr.send_hellos(end.interface, interval=4)
            sessions.append(lsr.establish(router.loopback, keepalive=15))
            for session in sessions[len(sessions) % 10 :: 10]:
                session.send(peer.message(peer.KEEPALIVE))
        for _ in range(_STAY_SECONDS // 3):
            for session in sessions:
                session.send(peer.message(peer.KEEPALIVE))
            time.sleep(3)
        with router.entered(), Client() as client:
            (peers,) = (value for value in client.value(f"{LDP}/peers").values() if isinstance(value, list))
        yield "peers down", _PEERS - sum(each["session-state"] == "operational" for each in peers)
