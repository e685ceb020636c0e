"""`lsrd show` on large tables, beside vtysh."""

import subprocess
import time
from collections.abc import Iterable
from contextlib import ExitStack, closing
from statistics import median

from bench import meters, workload
from bench.client import Client, set_request
from bench.signalling import exchange_mappings
from bench.testbed import Options, Samples, Testbed, testbed
from lab import peer
from lab.config import ldp_config, root_config
from lab.router import LSRD

_FEC_VIEWS = ("bindings", "lfib", "lsps", "routes")
_FEW_FECS, _ALL_FECS = "10.128.1.0/24", "10.128.0.0/9"
_STATIC_LSPS, _PSEUDOWIRES, _CIRCUITS, _PEERS = 10_000, 4000, 1000, 200


def show(options: Options) -> Samples:
    """Time each view of FECs from its start to its first rows, and to its last line in a pipe."""
    with testbed(options.fecs, dataplane="bpf") as bed:
        count = len(bed.fecs)
        with bed.running(bed.router), closing(bed.driver()) as driver:
            list(exchange_mappings(bed, driver))
            for _ in range(options.runs):
                for view in _FEC_VIEWS:
                    first, last = _time_lsrd(bed, view, count)
                    yield f"lsrd show {view}", last
                    if view in ("bindings", "lfib"):
                        yield "first rows", first
                yield "lsrd show system", _time_lsrd(bed, "system", 1)[1]
            yield "show json", _slowest(bed, options, [(f"{view} --json", count) for view in _FEC_VIEWS])
            wide = [f"{view} --prefix {_ALL_FECS}" for view in _FEC_VIEWS]
            wide += [f"bindings --peer {driver.lsr_id}", f"lsps --peer {driver.lsr_id} --owner ldp"]
            yield "show wide filter", _slowest(bed, options, [(command, count) for command in wide])
            narrow = [(f"{view} --prefix {_FEW_FECS}", 256) for view in _FEC_VIEWS]
            narrow += [(f"lfib --label {_label_of(bed.fecs[-1])}", 2), ("lfib --owner static", 1)]
            narrow += [(f"{view} --peer 192.0.2.1", 1) for view in ("bindings", "lsps")]
            yield "show narrow filter", _slowest(bed, options, narrow)
        with bed.running(frr := bed.frr()), closing(bed.driver()) as driver:
            list(exchange_mappings(bed, driver))
            for _ in range(options.runs):
                for sample, command in (("vtysh", "show mpls ldp binding"), ("vtysh routes", "show ip route")):
                    bed.wait_idle()
                    started = time.perf_counter()
                    printed = frr.vtysh(command)
                    yield sample, time.perf_counter() - started
                    _check_lines(command, printed.count("\n"), count)


def other_tables(options: Options) -> Samples:
    """Time the views of static LSPs, pseudowires, interfaces and peers, each of which is large, as text and JSON."""
    with testbed(0, dataplane="bpf") as bed, ExitStack() as stack:
        router, others = bed.router, bed.lab.host("peers")
        ends = [bed.lab.link(others, router, names=(f"e{n}", f"e{n}")).a for n in range(_PEERS)]
        others.route(f"{router.loopback}/32", bed.lab.links[1].b.address)
        router.config = root_config(ldp_config(router))
        router.ip_batch(f"link add ac{n} up type veth peer name ce{n}" for n in range(_CIRCUITS))
        stack.enter_context(bed.running(router))
        client = stack.enter_context(Client())
        client.set(set_request(workload.STATIC_LSPS, bed.static_lsps(_STATIC_LSPS)))
        yield "show static", _slowest(bed, options, _both(("lfib", "lsps"), _STATIC_LSPS))
        client.set(set_request(workload.STATIC_LSPS, None))
        for end in ends:
            lsr = stack.enter_context(peer.ScriptedPeer(end.address, others.netns))
            lsr.send_hellos(end.interface, interval=4)
            lsr.establish(router.loopback, keepalive=180)
        links = _both(["interfaces"], 2 * _CIRCUITS) + _both(("peers", "adjacencies"), _PEERS) + _both(["system"], 1)
        yield "show links", _slowest(bed, options, links)
        client.set(_pseudowires_request())
        yield "show pseudowires", _slowest(bed, options, _both(("pseudowires", "lsps"), _PSEUDOWIRES))


def _pseudowires_request() -> bytes:
    """A Set of the pseudowires. Those beyond the circuits wait for their interfaces."""
    names = [f"ac{n}" for n in range(_PSEUDOWIRES)]
    entries = [{"name": name, "interface": name, "peer-ip": "192.0.2.1", "pw-id": n} for n, name in enumerate(names, 1)]
    absent = {"interface": [{"name": name, "type": "ethernetCsmacd"} for name in names[_CIRCUITS:]]}
    return set_request("/interfaces", absent) + set_request(
        "/pseudowires", {"pseudowire": entries}
    )  # joined, they are one


def _label_of(fec: str) -> int:
    with Client() as client:
        return int(client.value(f"/routing/mpls/lfib/entry[owner=ldp][name={fec}]/in-label"))


def _both(views: Iterable[str], lines: int) -> list[tuple[str, int]]:
    return [(view + form, lines) for view in views for form in ("", " --json")]


def _slowest(bed: Testbed, options: Options, commands: list[tuple[str, int]]) -> float:
    """The highest median time of these commands, each with the lines that it must print at the least."""
    bed.wait_idle()
    return max(median(_time_lsrd(bed, *command)[1] for _ in range(options.few_runs)) for command in commands)


def _time_lsrd(bed: Testbed, command: str, lines: int) -> tuple[float, float]:
    meters.wait_idle(bed.router.pids(), quiet_seconds=0.1)
    started = time.perf_counter()
    process = bed.router.spawn(*LSRD, "show", *command.split(), "--insecure", stdout=subprocess.PIPE)
    assert process.stdout
    with process.stdout as pipe:
        printed = [pipe.readline(), pipe.readline()]
        first = time.perf_counter() - started
        printed.append(pipe.read())
    last = time.perf_counter() - started
    if process.wait():
        raise RuntimeError(f"show {command} failed")
    _check_lines(command, sum(part.count(b"\n") for part in printed), lines)
    return first, last


def _check_lines(command: str, count: int, expected: int) -> None:
    if count < expected:
        raise RuntimeError(f"{command} printed {count} lines, which cannot hold {expected} rows")
