"""The benchmarks by name. Each part of one runs in a process of its own."""

from collections.abc import Callable
from functools import partial

from bench import (
    bgp,
    config_files,
    events,
    gso,
    guest,
    links,
    management,
    packets,
    pseudowires,
    repair,
    scale,
    signalling,
    terminal,
)
from bench.testbed import Options, Samples

SCENARIOS: dict[str, list[Callable[[Options], Samples]]] = {
    "ipv4": [signalling.ipv4],
    "ipv6": [partial(signalling.other_prefixes, shape="ipv6")],
    "mixed": [partial(signalling.other_prefixes, shape="mixed")],
    "memory": [signalling.ten_peers],
    "get": [partial(management.get, size="small"), partial(management.get, size="large")],
    "show": [terminal.show, terminal.other_tables],
    "apply": [config_files.apply],
    "fec-events": [events.fec_events],
    "close": [events.session_close],
    "delay": [events.during_set, events.during_get],
    "sample": [management.counters],
    "subscribers": [management.subscribers],
    "set": [management.static_lsps],
    "install": [packets.install],
    "swap": [packets.swap],
    "tcp": [partial(packets.tcp, tso="off"), partial(packets.tcp, tso="on")],
    "gso": [partial(guest.in_guest, gso.tcp)],
    "pseudowires": [pseudowires.signalling, partial(pseudowires.tcp, tso="off"), partial(pseudowires.tcp, tso="on")],
    "repair": [partial(repair.ldp, times=times) for times in (0.001, 1)],
    "repair-x10": [partial(repair.ldp, times=10)],
    "repair-second": [repair.second_failure],
    "repair-kernel": [partial(guest.in_guest, repair.on_kernel)],
    "backup": [partial(repair.static, count=count) for count in (100, 10_000)],
    "scale": [partial(scale.table, times=1), partial(scale.table, times=10)],
    "bgp": [partial(bgp.table, with_lsrd=False), partial(bgp.table, with_lsrd=True)],
    "peers": [scale.many_peers],
    "links": [partial(links.events, count=count) for count in (20, 2000)],
    # Last, since the kernel goes on deleting its links for a while.
    "circuits": [partial(links.pseudowires, count=count) for count in (1000, 4000)],
}


def measure(name: str, part: int, options: Options) -> list[tuple[str, float]]:
    return list(SCENARIOS[name][part](options))
