"""The BPF data plane: signalling with it on, installing entries, and TCP across an LSP."""

import socket
import threading
import time
from contextlib import closing
from functools import partial

import grpc

from bench import meters
from bench.client import BINDINGS, Client
from bench.testbed import Options, Samples, testbed
from lab.config import ldp_config, root_config
from lab.network import Lab
from lab.node import Node
from lab.waiting import wait_for

_TRANSFER_SECONDS = 2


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


def tcp(options: Options) -> Samples:
    """Time TCP with and without labels, over four routers so that the LSP imposes, swaps and pops."""
    with Lab() as lab:
        routers = [lab.router(f"r{number}", dataplane="bpf") for number in range(1, 5)]
        ingress, egress = routers[0], routers[-1]
        for link in lab.chain(*routers):
            for end in (link.a, link.b):  # no NIC segments labelled TCP, and veth would never segment plain TCP
                end.node.run("ethtool", "-K", end.interface, "tso", "off", "gso", "on")
        lab.add_routes([4])
        with ingress.entered(), Client() as client:
            for _ in range(options.few_runs):
                yield "tcp plain", _seconds_per_gigabyte(ingress, egress)
                for router in routers:
                    router.config = root_config(ldp_config(router))
                    router.start()
                wait_for(lambda: _is_used(client, f"{egress.loopback}/32"), "the LSP")
                meters.wait_idle([pid for router in routers for pid in router.pids()], quiet_seconds=2)
                yield "tcp labelled", _seconds_per_gigabyte(ingress, egress)
                for router in routers:
                    router.stop()


def _seconds_per_gigabyte(source: Node, sink: Node) -> float:
    with sink.socket() as listener, source.socket() as sender:
        listener.bind((sink.loopback, 0))
        listener.listen()
        sender.bind((source.loopback, 0))
        sender.settimeout(30)
        sender.connect(listener.getsockname())
        started, buffer, total = time.perf_counter(), bytearray(1 << 20), 0

        def send() -> None:
            block = bytes(1 << 20)
            while time.perf_counter() - started < _TRANSFER_SECONDS:
                sender.sendall(block)
            sender.shutdown(socket.SHUT_WR)

        threading.Thread(target=send, daemon=True).start()
        with listener.accept()[0] as receiver:
            receiver.settimeout(30)
            while size := receiver.recv_into(buffer):
                total += size
        return (time.perf_counter() - started) / (total / 1e9)
