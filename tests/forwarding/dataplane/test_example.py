"""examples/protected_lsp.py, on the network of `lsrd lab up` with its spare link."""

import sys

from lab import wait_for, wait_until_equal
from lab.namespace import run
from tests.support.requirements import REPOSITORY


def test_controller_builds_an_lsp_that_survives_the_loss_of_its_primary_path(lab):
    r1, r2, r3 = routers = [lab.router(name, dataplane="bpf") for name in ("r1", "r2", "r3")]
    lab.chain(*routers)  # with no routes: only the LSPs join r1 and r3
    r1.ip(f"link add spare type veth peer name spare netns {r3.netns}")
    lab.start()
    targets = [f"{router.name}={router.target}" for router in routers]
    printed = run(sys.executable, REPOSITORY / "examples/protected_lsp.py", *targets).stdout
    assert printed.splitlines() == [f"{router.name}: provisioned" for router in routers]

    def active():
        flags = (router.gnmi.get_all("/routing/mpls/lfib/entry/next-hop/active") for router in (r1, r3))
        return [path.partition("[index=")[2].partition("]")[0] for each in flags for path, on in each.items() if on]

    def switched_by_r2():
        return int(r2.gnmi.get("/routing/mpls/lfib/entry[owner=static][name=east]/statistics/switched-packets"))

    for state, role, through_r2 in (("up", "primary", 3), ("down", "backup", 0), ("up", "primary", 3)):
        r2.ip_batch(f"link set {name} {state}" for name in r2.interfaces)
        wait_until_equal(active, [role, role])
        wait_for(lambda: r1.ping(r3.loopback), f"the {role} path")
        before = switched_by_r2() if through_r2 else 0
        assert r1.ping(r3.loopback, count=3)
        assert not through_r2 or switched_by_r2() - before >= through_r2
