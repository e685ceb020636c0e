"""Records what a release offers in tests/release/fixtures/VERSION. It needs root.

python -m tests.release.record                           this checkout
PYTHONPATH=CHECKOUT python -P -m tests.release.record    another, whose BPF object has been built
"""

import json
import signal
import sys
import tomllib
from pathlib import Path

import agent
from lab import Lab, wait_for
from lab.config import ldp_config, root_config
from tests.release import describe, outline, state_dir
from tests.release.network import ADDED_ADDRESS, CHANGED_MTU, LOGGED_EVENTS, PASSWORD, ROUTES, Network


def _commits(network):
    ldp = ldp_config(network.r1, ["to-r2"])
    ldp["global"]["graceful-restart"] = {"enabled": True, "forwarding-holdtime": 600}
    yield root_config(ldp)
    ipv4 = {"mtu": CHANGED_MTU, "address": [{"ip": ADDED_ADDRESS, "prefix-length": 24}]}
    yield {"interfaces": {"interface": [{"name": "to-r2", "type": "ethernetCsmacd", "ipv4": ipv4}]}}
    stack = {"entry": [{"id": 1, "label": 200}]}
    lsp = {
        "name": "by-hand",
        "operation": "swap-and-forward",
        "in-segment": {"fec": {"incoming-label": 100}},
        "out-segment": {"nhlfe-single": {"next-hop-address": network.link.b.address, "mpls-label-stack": stack}},
    }
    monitor = {"name": "to-r2", "ldp-ip-prefix": f"{network.r2.loopback}/32", "interval": 200}
    oam = {"enable": True, "monitors": {"monitor": [monitor]}}
    yield {"routing": {"mpls": {"static-lsps": {"static-lsp": [lsp]}, "mpls-oam": oam}}}


def _logged(router, kind):
    """How many events of a kind are in its file, after the header."""
    (file,) = (router.state_dir / "events").glob(f"*{'monitor' if kind == 'lsp' else kind}-event.log")
    return len(file.read_bytes().splitlines()) - 1


def _record_running(fixture):
    with Lab() as lab:
        network = Network(lab)
        r1 = network.r1
        r1.dataplane = "bpf"
        network.lsrd("user", "add", "admin", "--role", "read-write", input=PASSWORD)
        network.lsrd("user", "add", "viewer", input=PASSWORD)
        network.lsrd("user", "add", "robot", "--certificate")
        lab.start()
        for update in _commits(network):
            network.set(update)
        network.wait_lsp_up()
        for prefix in reversed(ROUTES):  # labels in an order that a start without the checkpoint would not choose
            r1.route(prefix, network.link.b.address)
            wait_for(lambda: network.local_labels().get(prefix), f"a label for {prefix}")  # noqa: B023
        outline.save(fixture / "json-outputs.yaml", network.json_outputs())
        wait_for(lambda: network.json("show", "peers")["peers"][0]["bindings"], "the session to return")
        network.wait_pseudowires_up()
        network.wait_lsp_up()
        events = {kind: network.events(kind, _logged(r1, kind)) for kind in LOGGED_EVENTS}
        stored = network.stored() | {"ifindex": network.ifindex, "events": events}
        (fixture / "stored.json").write_text(json.dumps(stored) + "\n")
        r1.stop(signal.SIGKILL)  # a clean stop would remove the journals and the WAL
        wait_for(lambda: not r1.pids(), "the processes to end")
        state_dir.save(r1.state_dir, fixture / "state")


def main():
    checkout = Path(agent.__file__).parents[1]
    version = tomllib.loads((checkout / "pyproject.toml").read_text())["project"]["version"]
    fixture = Path(__file__).with_name("fixtures") / version
    if fixture.exists():
        sys.exit(f"{fixture} exists, and the record of a release does not change")
    fixture.mkdir(parents=True)
    for part in (describe.schema, describe.modules, describe.commands, describe.protobuf):
        outline.save(fixture / f"{part.__name__}.yaml", part())
    _record_running(fixture)
    print(f"Recorded {checkout} in {fixture}")


if __name__ == "__main__":
    main()
