"""The CPU that thousands of links cost: their events, LDP on them, and pseudowires with them as circuits."""

import json
import resource
import shutil
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from statistics import median

from bench import meters
from bench.client import Client, set_request
from bench.testbed import Options, Samples, Testbed, testbed
from lab import peer
from lab.config import LDP, ldp_config
from lab.router import Router
from lab.waiting import wait_for

_PSEUDOWIRES = "lsrd-pseudowires:pseudowires"
_EVENTS = 5
_QUIET_SECONDS, _QUIET_AFTER_EVENT_SECONDS = 1.0, 0.3
_NO_HELLOS = {"hello-holdtime": 3600, "hello-interval": 1200}  # or they would be counted as an event's work


def events(_: Options, count: int) -> Samples:
    """Add `count` links at once, and take single ones down, before and after LDP is enabled on half of them."""
    with _router() as (bed, client):
        router, halves = bed.router, [f"a{n}" for n in range(count // 2)]

        def link_down(names: list[str]) -> float:
            downs = (partial(router.ip, f"link set {name} down") for name in names)
            cost = median(_cpu(router, down, _QUIET_AFTER_EVENT_SECONDS) for down in downs)
            router.ip_batch(f"link set {name} up" for name in names)
            return cost

        yield f"add {count} links", _cpu(router, partial(_add_links, router, count))
        yield f"link down among {count}", link_down(halves[:_EVENTS])
        get = partial(client.get, f"/ietf-interfaces:interfaces/interface[name={halves[0]}]")
        yield f"get link among {count}", _cpu(router, lambda: [get() for _ in range(_EVENTS)]) / _EVENTS
        ldp = ldp_config(router, [*router.interfaces, *halves])
        ldp["discovery"]["interfaces"] |= _NO_HELLOS
        yield f"ldp on half of {count}", _cpu(router, partial(client.set, set_request(LDP, ldp)))
        wait_for(lambda: router.run("tc", "qdisc").stdout.count("clsact") > len(halves), "the filters")
        yield f"link down among {count} with ldp", link_down(halves[:_EVENTS])
        yield f"stop among {count} with ldp", _cpu_to_stop(router)


def pseudowires(_: Options, count: int) -> Samples:
    """Bring `count` pseudowires up by one Set, stop, and clean up. Then bring them up by `lsrd config apply`."""
    with _router(count) as (bed, client), closing(bed.driver()) as driver:
        router, ids = bed.router, range(count)
        each = {"peer-ip": driver.lsr_id}
        listed = [each | {"name": f"pw{n}", "interface": f"{'ab'[n % 2]}{n // 2}", "pw-id": n + 1} for n in ids]
        file = router.directory / "pseudowires.json"
        file.write_text(json.dumps((router.config or {}) | {_PSEUDOWIRES: {"pseudowire": listed}}))
        mappings = [
            peer.address_message(driver.lsr_id, bed.lab.links[0].b.address),
            peer.label_message(peer.MAPPING, peer.prefix_element(f"{driver.lsr_id}/32"), 3),
            *(peer.label_message(peer.MAPPING, peer.pwid_element(n + 1, mtu=1500), 100 + n) for n in ids),
        ]

        def bring_up(action: Callable[[], object]) -> tuple[float, int]:
            """The CPU until the peer has every mapping and the router is idle, and the bytes that it wrote."""
            driver.connect()
            driver.session.socket.sendall(peer.pdus(driver.lsr_id, mappings))
            written = _bytes_written(router)
            cost = _cpu(router, lambda: (action(), driver.wait_for_messages(peer.MAPPING, count)))
            written = _bytes_written(router) - written
            if (up := client.get(f"{_PSEUDOWIRES}/pseudowire/state/oper-status").count(b'"up"')) != count:
                raise RuntimeError(f"only {up} of {count} pseudowires are up")
            return cost, written

        cost, written = bring_up(partial(client.set, set_request(_PSEUDOWIRES, {"pseudowire": listed})))
        yield from [(f"set {count} circuits", cost), (f"written for {count} circuits", written)]
        yield f"stop {count} circuits", _cpu_to_stop(router)
        yield f"cleanup {count} circuits", _cpu_of_children(partial(router.cli, "cleanup"))
        shutil.rmtree(router.state_dir)
        router.start()
        of_command: list[float] = []
        cost, written = bring_up(
            lambda: of_command.append(_cpu_of_children(partial(router.cli, "config", "apply", file)))
        )
        yield f"apply {count} circuits", cost + of_command[0]


@contextmanager
def _router(links: int = 0) -> Iterator[tuple[Testbed, Client]]:
    """A router on `bpf` that runs, with a link to a peer and so many more."""
    with testbed(0, dataplane="bpf") as bed, Client() as client:
        bed.router.sysctl("net.ipv6.conf.default.disable_ipv6", 1)  # thousands of links would keep soliciting routers
        _add_links(bed.router, links)
        bed.router.start()
        yield bed, client


def _add_links(router: Router, count: int) -> None:
    pairs = ((f"link add a{n} up type veth peer name b{n}", f"link set b{n} up") for n in range(count // 2))
    router.ip_batch(command for pair in pairs for command in pair)


def _cpu(router: Router, action: Callable[[], object], quiet_seconds: float = _QUIET_SECONDS) -> float:
    """The CPU time of all the router's processes, from an action until they are idle."""
    pids = list(router.processes().values())
    meters.wait_idle(pids, _QUIET_AFTER_EVENT_SECONDS)
    before = meters.cpu_seconds(pids)
    action()
    meters.wait_idle(pids, quiet_seconds)
    return meters.cpu_seconds(pids) - before


def _cpu_of_children(action: Callable[[], object]) -> float:
    """The whole CPU time of the processes that end during an action."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    action()
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def _cpu_to_stop(router: Router) -> float:
    before = meters.cpu_seconds(router.processes().values())
    return _cpu_of_children(router.stop) - before


def _bytes_written(router: Router) -> int:
    """By write(2), which the processes use for their files and their log, and not for sockets."""
    lines = (line for pid in router.processes().values() for line in Path(f"/proc/{pid}/io").read_text().splitlines())
    return sum(int(line.split()[1]) for line in lines if line.startswith("wchar:"))
