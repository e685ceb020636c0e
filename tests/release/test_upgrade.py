"""A router starts on the state directory that a recorded release left when it was killed."""

import json

import pytest

from tests.release import outline, state_dir
from tests.release.network import ADDED_ADDRESS, CHANGED_MTU, CIRCUITS, ROUTES, Network
from tests.support import ManagedLab, refused, wait_for

pytestmark = pytest.mark.needs("root", "ip", "tc")


@pytest.fixture(scope="module", params=outline.RELEASES, ids=lambda path: path.name)
def release(request):
    return request.param


@pytest.fixture(scope="module")
def stored(release):
    return json.loads((release / "stored.json").read_text())


@pytest.fixture(scope="module")
def network(release, stored):
    with ManagedLab() as lab:
        network = Network(lab)
        r1 = network.r1
        state_dir.restore(release / "state", r1, stored["ifindex"], network.ifindex)
        network.certificate = (r1.state_dir / "tls.crt").read_bytes()
        # What the release had done to its host.
        r1.ip_batch([f"link set to-r2 mtu {CHANGED_MTU}", f"address add {ADDED_ADDRESS}/24 dev to-r2"])
        r1.run("tc", "qdisc", "add", "dev", "to-r2", "clsact")
        for circuit in CIRCUITS.values() if "pseudowire-labels" in stored else ():
            r1.ip(f"link set {circuit} promisc on")
            r1.run("tc", "qdisc", "add", "dev", circuit, "clsact")
        for prefix in ROUTES:
            r1.route(prefix, network.link.b.address)
        lab.start()
        network.wait_lsp_up()
        network.wait_pseudowires_up()
        yield network


def test_configuration_history_users_and_labels_are_as_they_were(network, stored):
    now = network.stored()
    assert (now["config"], now["labels"]) == (stored["config"], stored["labels"])
    assert now["pseudowire-labels"] == stored.get("pseudowire-labels", {})
    commits, old_commits = now["commits"]["commit"], stored["commits"]["commit"]
    for entries, old_entries in ((commits, old_commits), (now["users"], stored["users"])):
        assert len(entries) == len(old_entries) >= 3
        assert all(entry.items() >= old.items() for entry, old in zip(entries, old_entries, strict=True))


def test_the_events_of_a_release_that_kept_them_are_replayed(network, stored):
    events = stored.get("events", {})
    assert {kind: network.events(kind, len(old)) for kind, old in events.items()} == events


def test_the_certificate_is_kept(network):
    assert (network.r1.state_dir / "tls.crt").read_bytes() == network.certificate


def test_a_read_only_user_stays_so(network):
    assert "read-only" in network.lsrd("clear", "statistics", user="viewer", check=False).stderr


def test_a_deposed_master_stays_so(network):
    with refused("PERMISSION_DENIED", "election ID 7"):
        network.set(delete=["ietf-routing:routing"], election_id=6)


def test_json_outputs_keep_their_members(network, release):
    assert list(outline.breaks(outline.load(release / "json-outputs.yaml"), network.json_outputs())) == []


def test_what_the_release_changed_on_the_host_is_undone(network):
    """The last test, since it stops the router."""
    r1 = network.r1
    assert "an earlier run" in network.json("show", "system")["dataplane-reason"]
    network.set(delete=["lsrd-pseudowires:pseudowires"])
    network.set(delete=["ietf-routing:routing"])
    network.set(delete=["ietf-interfaces:interfaces"])
    wait_for(lambda: ADDED_ADDRESS not in r1.ip("address"), "the address to go")
    wait_for(lambda: r1.ip_json("link show to-r2")[0]["mtu"] == 1500, "the MTU to return")
    assert r1.stop() == 0
    assert "clsact" not in r1.run("tc", "qdisc").stdout
    assert "PROMISC" not in r1.ip("link")
