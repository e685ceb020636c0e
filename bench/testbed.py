"""One namespace with a table of routes, in which lsrd and FRR take turns."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from bench import meters, workload
from bench.driver import Driver
from lab.config import ldp_config, root_config
from lab.frr import Frr
from lab.network import Lab
from lab.router import Router

SETTLED_SECONDS = 1.5  # of quiet, after which neither router has work left that it has put off

Samples = Iterator[tuple[str, float]]
"""What a scenario yields: named measurements, each name once per run."""


@dataclass(frozen=True)
class Options:
    runs: int
    fecs: int

    @property
    def few_runs(self) -> int:
        """For measurements that take long and vary little."""
        return (self.runs + 1) // 2


@dataclass
class Testbed:
    """The router under test with its peers' links, and the FECs that it has routes for."""

    lab: Lab
    router: Router
    fecs: list[str]
    ipv6: bool

    def frr(self) -> Frr:
        frr = self.lab.frr(self.router)
        frr.config = frr.ldp_config(families=[6 if self.ipv6 else 4])
        return frr

    def driver(self, number: int = 0) -> Driver:
        return Driver(self.lab.links[number], self.fecs, self.ipv6)

    def static_lsps(self, count: int) -> dict[str, object]:
        link = self.lab.links[0]
        return workload.static_lsps(count, link.a.interface, link.b.address)

    def wait_idle(self) -> float:
        """Wait until the router's daemons are idle, and return when their work ended."""
        return meters.wait_idle(self.router.pids())

    @contextmanager
    def running(self, daemon: Router | Frr) -> Iterator[float]:
        """Run the daemon during the block. Yields the seconds from its start until it was idle."""
        started = time.perf_counter()
        daemon.start()
        try:
            yield meters.wait_idle(self.router.pids(), SETTLED_SECONDS) - started
        finally:
            daemon.stop()


@contextmanager
def testbed(count: int, shape: str = "ipv4", peers: int = 1, dataplane: str = "none") -> Iterator[Testbed]:
    """Build a Testbed whose routes all lead to the first peer. The caller, and gRPC's threads, run in its namespace."""
    ipv6 = shape == "ipv6"
    with Lab() as lab:
        router = lab.router("dut", dataplane=dataplane)
        for number in range(peers):
            lab.link(router, lab.host(f"p{number}"))
        lab.add_routes([6 if ipv6 else 4])
        router.config = root_config(ldp_config(router, families=[6 if ipv6 else 4]))
        fecs, end = workload.prefixes(shape, count), lab.links[0].b
        router.ip_batch(f"route add {fec} via {end.address6 if ipv6 else end.address}" for fec in fecs)
        with router.entered():
            yield Testbed(lab, router, fecs, ipv6)
