"""The steps of `lsrd lab demo`."""

import contextlib
import queue
import select
import socket
import threading
import time

import grpc

from agent.cli.client.filters import parse_prefix
from agent.cli.client.gnmi import Client
from agent.cli.client.state import Row
from agent.cli.lab.sample_network import SampleNetwork
from agent.cli.monitor import PATHS, Event, Kind, events_in
from agent.cli.output import print_heading
from agent.cli.show import forwarding as show_forwarding
from agent.cli.show import ldp as show_ldp
from lab import Lab, LabError, Node, wait_for
from lab.router import Router
from lab.waiting import TIMEOUT_SECONDS

_PACKETS = 100


class _EventPrinter:
    """An ON_CHANGE subscription, whose events are printed as the demo waits for them."""

    def __init__(self, client: Client) -> None:
        self._queue: queue.Queue[Event] = queue.Queue()
        self._stream = client.stream(PATHS.values())
        next(self._stream)  # the sync_response: from here on, nothing is missed
        threading.Thread(target=self._read, daemon=True).start()

    def _read(self) -> None:
        with contextlib.suppress(grpc.RpcError):
            for response in self._stream:
                for event in events_in(response.update):
                    self._queue.put(event)

    def print_until(self, state: str, *fecs: str) -> None:
        """Print events until an adjacency, a peer and these FECs have all gone up, or down."""
        awaited: set[str] = {Kind.ADJACENCY, Kind.PEER, *fecs}
        deadline = time.monotonic() + TIMEOUT_SECONDS
        while awaited or not self._queue.empty():
            try:
                event = self._queue.get(timeout=max(0, deadline - time.monotonic()))
            except queue.Empty:
                raise LabError(f"no {state} event came for: {', '.join(sorted(awaited))}") from None
            print(event.line(), flush=True)
            if event.state == state:
                awaited -= {event.kind, event.subject}


def _print_step(title: str) -> None:
    print()
    print_heading(f"== {title}")


def run_demo(lab: Lab, dataplane: str) -> None:
    _print_step("Three routers, each in a network namespace")
    network = SampleNetwork(lab, dataplane)
    print(network.drawing())
    r1, r2, r3 = network.routers
    client = network.clients[r1]
    print(f"Data plane: {network.dataplane['type']} ({network.dataplane['reason']})")
    fecs = [f"{router.loopback}/32" for router in (r2, r3)]

    _print_step("One gNMI Set on each router enables LDP; r1's events arrive on an ON_CHANGE subscription")
    events = _EventPrinter(client)
    for router in network.routers:
        network.configure(router)
    events.print_until("up", *fecs)
    network.wait_converged()

    _print_step("r1$ lsrd show bindings")
    show_ldp.print_bindings(show_ldp.read_bindings(client, None, None))

    _print_step("The link between r1 and r2 is cut")
    network.links[0].down()
    events.print_until("down", *fecs)

    _print_step("The link is back")
    network.links[0].up()
    events.print_until("up", *fecs)
    network.wait_converged()

    if network.dataplane["type"] == "none":
        _print_step("No data plane, so no LSP ping and no traffic: run the demo as root to see them")
    else:
        _show_forwarding(network)


def _show_forwarding(network: SampleNetwork) -> None:
    r1, r2, r3 = network.routers
    fec = f"{r3.loopback}/32"

    def read_lfib(router: Router) -> Row:
        return show_forwarding.read_lfib(network.clients[router], parse_prefix(fec), None, None)

    def print_lfibs() -> None:
        for router in (r1, r2):
            print(f"{router.name}$ lsrd show lfib --prefix {fec}")
            show_forwarding.print_lfib(read_lfib(router))

    wait_for(lambda: all(any(e["installed"] for e in read_lfib(r)["entries"]) for r in (r1, r2)), "the LSP")
    wait_for(lambda: _datagram_arrives(r1, r3), "the next hops to resolve")
    for command in (["ping", fec, "--count", "3"], ["trace", fec]):
        _print_step(f"r1$ lsrd {' '.join(command)}")
        print(r1.cli(*command).stdout, end="")

    _print_step(f"{_PACKETS} packets from r1 to r3 follow the labels, and the counters rise")
    print_lfibs()
    received = sum(_datagram_arrives(r1, r3) for _ in range(_PACKETS))
    print(f"\nUDP from {r1.loopback} to {r3.loopback}: {_PACKETS} sent, {received} received\n")
    print_lfibs()


def _datagram_arrives(source: Node, destination: Node) -> bool:
    """Whether one datagram gets from loopback to loopback."""
    with source.socket(kind=socket.SOCK_DGRAM) as sender, destination.socket(kind=socket.SOCK_DGRAM) as receiver:
        sender.bind((source.loopback, 0))
        receiver.bind((destination.loopback, 0))
        sender.sendto(b"lsrd", receiver.getsockname())
        return bool(select.select([receiver], [], [], 0.2)[0])
