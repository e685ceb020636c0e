"""The BPF data plane: signalling with it on, installing entries, swapping labels, and TCP across an LSP."""

import socket
import threading
import time
from contextlib import closing
from functools import partial

import grpc

from bench import frames, meters
from bench.client import BINDINGS, Client, set_request
from bench.signalling import exchange_mappings
from bench.testbed import Options, Samples, testbed
from lab import peer
from lab.config import ldp_config, root_config
from lab.network import Lab, Link
from lab.node import Node
from lab.router import Router
from lab.waiting import wait_for

_TURNS = 3  # in each run; short turns keep a change of the machine's speed out of the ratio
_FECS_IN_USE, _FRAMES = 64, 150_000
_SOURCE, _IMPLICIT_NULL = "198.18.0.1", 3
_RESPONDER = "/routing/mpls/mpls-oam/enable"


def install(options: Options) -> Samples:
    """Time signalling and installing with the BPF data plane, beside `ip -batch` adding as many routes."""
    with testbed(options.fecs, dataplane="bpf") as bed, Client() as client:
        driver, scratch = bed.driver(), bed.lab.links[0].b
        routes = [f"route add {fec} via {bed.lab.links[0].a.address} table 7" for fec in bed.fecs]
        for _ in range(options.few_runs):
            with bed.running(bed.router), closing(driver):
                driver.connect()
                yield "lsrd advertise bpf", driver.time_advertising()
                bed.wait_idle()
                started = time.perf_counter()
                yield "lsrd learn bpf", driver.time_learning()
                yield "install", bed.wait_idle() - started
                if not _is_used(client, bed.fecs[-1]):
                    raise RuntimeError("the last FEC was not installed")
            yield "ip -batch", meters.seconds(partial(scratch.node.ip_batch, routes))
            scratch.node.ip("route flush table 7")


def _is_used(client: Client, fec: str) -> bool:
    try:
        return b'"used-in-forwarding":true' in client.get(f"{BINDINGS}/fec-label[fec={fec}]").replace(b" ", b"")
    except grpc.RpcError:
        return False


def swap(options: Options) -> Samples:
    """64-byte frames through a swap and a pop, in turns with a router that forwards IP. Both have the whole table."""
    with (
        testbed(options.fecs, peers=2) as ip,
        testbed(options.fecs, peers=2, dataplane="bpf") as bed,
        Client() as client,
    ):
        (out, into), (ip_out, ip_into) = bed.lab.links, ip.lab.links
        chosen = bed.fecs[:: max(1, len(bed.fecs) // (2 * _FECS_IN_USE))]
        swapped, popped = chosen[::2], chosen[1::2]
        plain = [frames.frame(ip_into, _SOURCE, fec.partition("/")[0], bytes(18)) for fec in swapped]

        def labelled(fec: str) -> bytes:
            label = int(client.value(f"/routing/mpls/lfib/entry[owner=ldp][name={fec}]/in-label"))
            return frames.frame(into, _SOURCE, fec.partition("/")[0], bytes(14), label)

        with bed.running(bed.router), closing(bed.driver()) as driver:
            list(exchange_mappings(bed, driver))
            nulls = (peer.label_message(peer.MAPPING, fec, _IMPLICIT_NULL) for fec in popped)
            driver.session.socket.sendall(peer.pdus(driver.lsr_id, nulls))
            wait_for(
                lambda: b"pop-and-forward" in client.get(f"/routing/mpls/lfib/entry[owner=ldp][name={popped[-1]}]")
            )
            sent = {"swapped": list(map(labelled, swapped)), "popped": list(map(labelled, popped))}
            for suffix, responds in (("", False), (", responder", True)):
                client.set(set_request(_RESPONDER, responds))
                bed.wait_idle()
                for _ in range(_TURNS * options.runs):
                    yield f"frames routed{suffix}", _frames_per_second(ip_into, ip_out, plain)
                    for name, its_frames in sent.items():
                        yield f"frames {name}{suffix}", _frames_per_second(into, out, its_frames)


def _frames_per_second(into: Link, out: Link, sent: list[bytes]) -> float:
    """One CPU sends, forwards and discards each frame, so the time is its CPU time."""

    def forwarded() -> int:
        return int(out.a.node.ip_json(f"-s link show {out.a.interface}")[0]["stats64"]["tx"]["packets"])

    # The next hop discards frames for a foreign MAC address at once, whether they are IP or MPLS.
    out.a.node.ip(f"neigh replace {out.b.address} lladdr 02:00:00:00:00:02 dev {out.a.interface}")
    with frames.packet_socket(into) as sender:
        before, started = forwarded(), time.thread_time()
        frames.send_repeatedly(sender, sent, _FRAMES)
        seconds = time.thread_time() - started
    out.a.node.ip(f"neigh delete {out.b.address} dev {out.a.interface}")
    return (forwarded() - before) / seconds


def tcp(options: Options, tso: str) -> Samples:
    """Time TCP with and without labels in turns, over four routers so that the LSP imposes, swaps and pops."""
    with Lab() as plain_lab, Lab() as lab:
        plain, routers = _row_of_four(plain_lab, tso), _row_of_four(lab, tso)
        for router in routers:
            router.config = root_config(ldp_config(router))
        lab.start()
        with routers[0].entered(), Client() as client:
            wait_for(lambda: _is_used(client, f"{routers[-1].loopback}/32"), "the LSP")
        meters.wait_idle([pid for router in routers for pid in router.pids()], quiet_seconds=2)
        for _ in range(_TURNS * options.runs):
            yield f"tcp plain, tso {tso}", gigabits_per_second(plain[0], plain[-1])
            yield f"tcp labelled, tso {tso}", gigabits_per_second(routers[0], routers[-1])


def _row_of_four(lab: Lab, tso: str) -> list[Router]:
    routers = [lab.router(f"r{number}", dataplane="bpf") for number in range(1, 5)]
    for link in lab.chain(*routers):
        for end in (link.a, link.b):  # with TSO, veth never segments plain TCP
            end.node.run("ethtool", "-K", end.interface, "tso", tso, "gso", "on")
    lab.add_routes([4])
    return routers


def gigabits_per_second(source: Node, sink: Node, seconds: float = 1) -> float:
    with sink.socket() as listener, source.socket() as sender:
        listener.bind((sink.loopback, 0))
        listener.listen()
        sender.bind((source.loopback, 0))
        sender.settimeout(30)
        sender.connect(listener.getsockname())
        started, buffer, total = time.perf_counter(), bytearray(1 << 20), 0

        def send() -> None:
            block = bytes(1 << 20)
            while time.perf_counter() - started < seconds:
                sender.sendall(block)
            sender.shutdown(socket.SHUT_WR)

        threading.Thread(target=send, daemon=True).start()
        with listener.accept()[0] as receiver:
            receiver.settimeout(30)
            while size := receiver.recv_into(buffer):
                total += size
        return 8e-9 * total / (time.perf_counter() - started)
