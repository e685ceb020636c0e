"""A customer's port stays closed whatever becomes of lsrd, until its pseudowire is deleted or cleaned up."""

import json
import shutil
import signal
import socket

import pytest

from lab import wait_for
from tests.forwarding.dataplane.frames import IPV4, IPV6, udp
from tests.support import LDP, ldp_config, refused
from tests.support.mpls import problems
from tests.support.pseudowires import PSEUDOWIRES, pseudowire, pseudowire_path, reaches, wait_state

PW = pseudowire_path()
PORT, MAC = 4999, "02:00:00:00:00:01"
FAR = "192.0.2.77"


class Edge:
    """A router with the circuit "port", and an ordinary link "open" to the same customer."""

    def __init__(self, lab, dataplane):
        self.router, self.customer = lab.router("r", dataplane=dataplane), lab.host("c")
        self.router.config = {PSEUDOWIRES[1:]: {"pseudowire": [pseudowire("port", FAR)]}}
        self.router.run("sysctl", "-qw", "net.ipv4.conf.all.rp_filter=0", "net.ipv4.conf.default.rp_filter=0")
        for name in ("port", "open"):
            self.plug(name)

    def plug(self, name="port"):
        self.router.ip(f"link add {name} up address {MAC} type veth peer name {name} netns {self.customer.netns}")
        self.customer.ip(f"link set {name} up")
        wait_for(lambda: self.router.ip_json(f"link show {name}")[0]["operstate"] == "UP")

    def heard(self):
        """The IP versions in which the router's stack hears the customer on the circuit."""
        versions = set()
        for version, source, own in (
            (4, "198.51.100.9", self.router.loopback),
            (6, "2001:db8:c::9", self.router.loopback6),
        ):
            family = socket.AF_INET if version == 4 else socket.AF_INET6
            with (
                self.router.socket(family, socket.SOCK_DGRAM) as listener,
                self.customer.socket(socket.AF_PACKET, socket.SOCK_DGRAM) as raw,
            ):
                listener.bind((own, PORT))
                listener.settimeout(10)
                for name, size in (("port", 100), ("open", 200)):  # each is received within its send
                    to = name, IPV4 if version == 4 else IPV6, 0, 0, bytes.fromhex(MAC.replace(":", ""))
                    raw.sendto(udp(source, own, size=size), to)
                if len(listener.recv(200)) < 100:
                    versions.add(version)
        return versions

    def command(self, name, **options):
        return self.router.cli(name, **options)

    def leftovers(self):
        router = self.router
        found = [line for line in router.run("tc", "qdisc", "show").stdout.splitlines() if "clsact" in line]
        found += [line for line in router.ip("link").splitlines() if "PROMISC" in line or "lsrd-gso" in line]
        return found + router.run("nft", "list", "tables").stdout.splitlines()

    def reboot(self):
        """Lose what the kernel knew. The port is still to come."""
        self.router.stop(signal.SIGKILL)
        self.router.ip("link del port")
        self.router.run("ip", "link", "del", "lsrd-gso0", check=False)
        self.router.run("nft", "flush", "ruleset")


pytestmark = pytest.mark.needs("nft")


@pytest.fixture(params=["bpf", "none"])
def edge(lab, request):
    edge = Edge(lab, request.param)
    assert edge.heard() == {4, 6}
    lab.start()
    wait_state(edge.router, oper_status="down")
    assert edge.heard() == set()
    return edge


def test_it_stays_closed_through_a_stop_a_flushed_firewall_and_a_new_link(edge):
    edge.router.stop()
    assert edge.heard() == set()
    assert "lsrd-gso" not in edge.router.ip("link") and "PROMISC" not in edge.router.ip("link")
    rules = edge.router.run("nft", "list", "ruleset").stdout
    assert 'elements = { "port" }' in rules
    edge.router.run("nft", "flush", "ruleset")
    assert edge.heard() == set()
    edge.router.run("nft", "-f", "-", input=rules)  # as a host does that saves its firewall
    edge.router.ip("link del port")
    edge.plug()
    assert edge.heard() == set()


@pytest.mark.parametrize("port_is_late", [False, True])
def test_it_is_closed_from_boot_on(edge, port_is_late):
    edge.reboot()
    if edge.router.dataplane == "none":  # the store is enough
        (edge.router.state_dir / "circuits.json").unlink()
    if not port_is_late:
        edge.plug()
        assert edge.heard() == {4, 6}
    assert edge.command("close-circuits").stdout == "Closed: port.\n"
    if port_is_late:
        edge.plug()
    else:
        edge.router.run("nft", "flush", "ruleset")
    assert edge.heard() == set()
    edge.router.start()
    assert "is running" in edge.command("close-circuits").stdout
    edge.router.gnmi.delete(PSEUDOWIRES)
    wait_for(lambda: edge.heard() == {4, 6})
    edge.router.stop()
    assert (edge.leftovers(), edge.command("close-circuits").stdout) == ([], "There is no circuit to close.\n")


@pytest.mark.parametrize("trouble", ["a read-only disk", "a newer list"])
def test_it_is_closed_at_boot_in_spite_of(lab, trouble):
    edge = Edge(lab, "none")
    lab.start()
    edge.reboot(), edge.plug()
    state_dir = edge.router.state_dir
    script = f"lsrd close-circuits --listen [::]:9339 --insecure --state-dir {state_dir}"
    if trouble == "a newer list":
        (state_dir / "circuits.json").write_text('{"format": 2}')
    else:
        script = f"mount -o bind,ro {state_dir} {state_dir}; {script}"
    done = edge.router.run("unshare", "--mount", "sh", "-efc", script)
    assert (done.stdout, edge.heard()) == ("Closed: port.\n", set())
    assert ("has format 2" if trouble == "a newer list" else "Read-only") in done.stderr


def test_a_process_that_missed_the_delete_opens_it(edge):
    router = edge.router
    router.kill("supervisor", signal.SIGSTOP)
    router.kill("forwarding")
    router.gnmi.delete(PSEUDOWIRES)
    assert edge.heard() == set()
    router.kill("supervisor", signal.SIGCONT)
    wait_for(lambda: edge.heard() == {4, 6})


@pytest.mark.parametrize("end", ["stop", "graceful stop", "crash", "crash without records"])
def test_cleanup_gives_everything_back(lab, end):
    edge = Edge(lab, "bpf")
    router = edge.router

    def host():
        return [router.ip(what) for what in ("-4 address", "-4 route show table all", "-4 rule", "-6 rule", "nexthop")]

    before = host()
    lab.start()
    router.gnmi.replace(LDP, ldp_config(router, ["open"]))
    router.gnmi.update(f"{LDP}/global/graceful-restart/enabled", end == "graceful stop")
    if end != "crash without records":
        address = {"ip": "203.0.113.1", "prefix-length": 24}
        router.gnmi.update("/interfaces/interface[name=open]/ipv4", {"address": [address]})
    wait_state(router, oper_status="down")
    refusal = edge.command("cleanup", check=False)
    assert (refusal.returncode, "stop it first" in refusal.stderr) == (1, True)
    router.stop(signal.SIGKILL if "crash" in end else signal.SIGTERM)
    if end == "crash without records":
        for name in ("pseudowires.json", "circuits.json", "dataplane.json"):
            (router.state_dir / name).unlink()
        shutil.rmtree(router.state_dir / "run")
    assert edge.heard() == set()
    wrong = router.cli("cleanup", "--state-dir", router.directory, check=False)
    assert ("no router has used" in wrong.stderr, edge.heard()) == (True, set())
    for _ in range(2):
        assert "Nothing of lsrd is left" in edge.command("cleanup").stdout
    assert (edge.heard(), host()) == ({4, 6}, before)
    # Who made an empty qdisc, or a link promiscuous, is known only from the records.
    assert [line for line in edge.leftovers() if "records" not in end or "lsrd" in line] == []
    assert "bpf" not in router.run("tc", "filter", "show", "dev", "open", "ingress").stdout
    router.start()
    assert (edge.heard(), "restarting gracefully" in router.log()) == (set(), False)


def test_a_port_by_which_the_host_is_reached_is_refused_unless_it_is_stored(lab):
    edge = Edge(lab, "none")
    router, other = edge.router, pseudowire_path("other")
    lab.start()
    router.stop()
    router.ip_batch(["address add 203.0.113.1/24 dev port", "link add spare type veth", "link add br0 type bridge"])
    router.start()
    wait_for(lambda: problems(router, "cuts off 203.0.113.1 on port"))
    router.gnmi.update(f"{PW}/mtu", 1400)
    entry = pseudowire("spare", FAR, 2, "other")
    for commands, undo, address in (
        (["address add 2001:db8:5::1/64 dev spare"], "address flush dev spare", "2001:db8:5::1 on spare"),
        (["link add mv link spare type macvlan", "address add 192.0.2.5/24 dev mv"], "link del mv", "192.0.2.5 on mv"),
        (["link set spare master br0", "address add 192.0.2.6/24 dev br0"], "link del br0", "192.0.2.6 on br0"),
    ):
        router.ip_batch(commands)
        wait_for(lambda: address.split()[0] in json.dumps(router.gnmi.get("/interfaces")))  # noqa: B023
        with refused("INVALID_ARGUMENT", f"would cut off {address}", "name=other"):
            router.gnmi.replace(other, entry)
        router.ip(undo)
    ipv4, addressed = "/interfaces/interface[name=spare]/ipv4", {"address": [{"ip": "192.0.2.7", "prefix-length": 24}]}
    router.ip("address add 169.254.0.1/16 dev spare")
    router.gnmi.update(ipv4, addressed)
    with refused("INVALID_ARGUMENT", "would cut off 192.0.2.7"):
        router.gnmi.replace(other, entry)
    router.gnmi.set(delete=[ipv4], replace={other: entry})
    with refused("INVALID_ARGUMENT", "would cut off 192.0.2.7"):
        router.gnmi.update(ipv4, addressed)


def test_a_link_that_cannot_be_a_circuit_is_left_to_the_host(lab):
    router = lab.router("r")
    router.ip("address flush dev lo scope global")
    router.config = {PSEUDOWIRES[1:]: {"pseudowire": [pseudowire("lo", FAR)]}}
    lab.start()
    wait_state(router, detail="interface lo is not Ethernet")
    assert reaches(router, "127.0.0.1")
