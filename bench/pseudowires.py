"""Pseudowires: signalling beside FRR, and TCP across one beside a Linux bridge."""

import time
from contextlib import closing
from typing import Any

from bench import meters
from bench.client import Client
from bench.packets import gigabits_per_second
from bench.testbed import Options, Samples, testbed
from lab import peer
from lab.config import ldp_config, root_config
from lab.network import Lab
from lab.waiting import wait_for

_COUNT = 4000
_CORE_MTU = 1600
_ROOT = "lsrd-pseudowires:pseudowires"


def signalling(options: Options) -> Samples:
    """Time from the start of a session until the router has advertised all its pseudowires, and has taken ours."""
    with testbed(0) as bed:
        driver, frr, ids = bed.driver(), bed.frr(), range(1, _COUNT + 1)
        bed.router.config = (bed.router.config or {}) | _config(
            [(f"ac{n}", driver.lsr_id, n) for n in ids], absent=True
        )
        members = (f" member pseudowire mpw{n}\n  neighbor lsr-id {driver.lsr_id}\n  pw-id {n}\n exit\n" for n in ids)
        # As the file that the daemons start with: through vtysh, FRR takes minutes for this.
        (frr.directory / "empty.conf").write_text(f"{frr.config}l2vpn all type vpls\n{''.join(members)}exit\n")
        frr.config = ""
        mappings = [
            peer.label_message(peer.MAPPING, peer.pwid_element(n, mtu=1500), 100 + n, peer.pw_status(0)) for n in ids
        ]
        data = peer.pdus(
            driver.lsr_id, [*mappings, peer.label_message(peer.WITHDRAW, peer.pwid_element(_COUNT), 100 + _COUNT)]
        )
        for _ in range(options.few_runs):
            for name, daemon in (("lsrd", bed.router), ("frr", frr)):
                with bed.running(daemon), closing(driver):
                    driver.connect()
                    started = time.perf_counter()
                    advertising = driver.wait_for_messages(peer.MAPPING, _COUNT) - started
                    bed.wait_idle()
                    yield f"{name} pseudowires", advertising + driver.time_exchange(data, peer.RELEASE, 1)


def tcp(options: Options, tso: str) -> Samples:
    """Time TCP between two hosts, whose two routers either bridge its frames or carry them in a pseudowire."""
    with Lab() as lab:
        first, last = lab.host("h1"), lab.host("h2")
        routers = lab.router("r1", dataplane="bpf"), lab.router("r2", dataplane="bpf")
        core = lab.link(*routers)
        lab.add_routes([4])
        for end, host in ((core.a, first), (core.b, last)):
            lab.link(end.node, host, names=("circuit", "eth0"), prefix_length=None)
            end.node.ip(f"link set {end.interface} mtu {_CORE_MTU}")
            end.node.run("ethtool", "-K", end.interface, "tso", tso, "gso", "on")
            host.ip("route add default dev eth0")
        for router, far in zip(routers, (core.b, core.a), strict=True):
            router.config = root_config(ldp_config(router, [core[router].interface]))
            router.config |= _config([("circuit", far.node.loopback, 1)])
        with routers[0].entered(), Client() as client:
            for _ in range(options.few_runs):
                for end in (core.a, core.b):
                    ports = (f"link set {name} master br0" for name in ("circuit", end.interface))
                    end.node.ip_batch(["link add br0 up type bridge", *ports])
                yield f"tcp bridged, tso {tso}", gigabits_per_second(first, last)
                for router in routers:
                    router.ip("link delete br0")
                    router.start()
                wait_for(lambda: _is_up(client), "the pseudowire")
                meters.wait_idle([pid for router in routers for pid in router.pids()], quiet_seconds=2)
                yield f"tcp pseudowire, tso {tso}", gigabits_per_second(first, last)
                for router in routers:
                    router.stop()
                    router.cli("cleanup")  # opens the circuit for the bridge


def _config(pseudowires: list[tuple[str, str, int]], absent: bool = False) -> dict[str, Any]:
    """The configuration for these interfaces, peers and PW IDs. FRR too signals without the interfaces."""
    entries = [{"name": name, "interface": name, "peer-ip": to, "pw-id": pw_id} for name, to, pw_id in pseudowires]
    interfaces = [{"name": name, "type": "iana-if-type:ethernetCsmacd"} for name, _, _ in pseudowires]
    return {_ROOT: {"pseudowire": entries}} | (
        {"ietf-interfaces:interfaces": {"interface": interfaces}} if absent else {}
    )


def _is_up(client: Client) -> bool:
    return b'"up"' in client.get("/pseudowires")
