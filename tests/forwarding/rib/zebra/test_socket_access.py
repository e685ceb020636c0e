"""zebra's socket admits only FRR's user, and lsrd runs as another."""

import re
import shlex

import pytest

from tests.interop.bgp_core import ZEBRA
from tests.ipc.supervision.test_privileges import opening_mounts
from tests.support import wait_until_equal


@pytest.mark.needs("root", "frr")
def test_only_forwarding_reaches_zebra_when_lsrd_runs_as_a_user(lab):
    router = lab.router("r1")
    frr = lab.frr(router, daemons=[])
    frr.start()
    run = ["lsrd", "run", "--insecure", "--user", "nobody", "--dataplane", "none", "--state-dir", str(router.state_dir)]
    script = "; ".join([*opening_mounts(router.directory), f"exec {shlex.join(run)}"])
    with (router.directory / "lsrd.log").open("w") as log:
        router.process = router.spawn("unshare", "--mount", "sh", "-ec", script, stderr=log)
    router.wait_ready()
    assert not frr.zebra_socket.stat().st_mode & 0o007
    router.gnmi.update(f"{ZEBRA}/socket", str(frr.zebra_socket))
    wait_until_equal(lambda: router.gnmi.get(f"{ZEBRA}/connected"), True)
    assert re.fullmatch(r"\d+\.\d+\.\d+", router.gnmi.get(f"{ZEBRA}/frr-version")), "zebra.vty was not read"

    sockets = [line.split() for line in router.run("ss", "-xpH").stdout.splitlines()]
    clients = {peer for _, _, _, _, path, _, _, peer, *_ in sockets if path == str(frr.zebra_socket)}
    owners = [int(pid) for words in sockets if words[5] in clients for pid in re.findall(r"pid=(\d+)", words[-1])]
    assert owners == [router.pid("forwarding")]
