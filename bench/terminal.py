"""`lsrd show` on a large table, beside vtysh."""

import subprocess
import time
from contextlib import closing

from bench.signalling import exchange_mappings
from bench.testbed import Options, Samples, Testbed, testbed
from lab.router import LSRD


def show(options: Options) -> Samples:
    """Time each command from its start to its first rows, and to its last line in a pipe."""
    with testbed(options.fecs, dataplane="bpf") as bed:
        with bed.running(bed.router), closing(bed.driver()) as driver:
            list(exchange_mappings(bed, driver))
            for _ in range(options.runs):
                for view in ("bindings", "lfib"):
                    first, last = _time_lsrd(bed, view)
                    yield from [(f"lsrd show {view}", last), ("first rows", first)]
        with bed.running(frr := bed.frr()), closing(bed.driver()) as driver:
            list(exchange_mappings(bed, driver))
            for _ in range(options.runs):
                bed.wait_idle()
                started = time.perf_counter()
                printed = frr.vtysh("show mpls ldp binding")
                yield "vtysh", time.perf_counter() - started
                _check_lines(bed, printed.count("\n"))


def _time_lsrd(bed: Testbed, view: str) -> tuple[float, float]:
    bed.wait_idle()
    started = time.perf_counter()
    process = bed.router.spawn(*LSRD, "show", view, "--insecure", stdout=subprocess.PIPE)
    assert process.stdout
    with process.stdout as pipe:
        printed = pipe.readline() + pipe.readline()
        first = time.perf_counter() - started
        printed += pipe.read()
    last = time.perf_counter() - started
    process.wait()
    _check_lines(bed, printed.count(b"\n"))
    return first, last


def _check_lines(bed: Testbed, count: int) -> None:
    if count < len(bed.fecs):
        raise RuntimeError(f"{count} lines cannot hold {len(bed.fecs)} FECs")
