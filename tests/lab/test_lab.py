"""The lab's own promises: other tests trust its routes, its checks and its cleaning up."""

import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from lab import Lab, LabError, wait_for, wait_until_equal
from lab.namespace import NETNS_DIRECTORY
from tests.support import REPOSITORY

pytestmark = pytest.mark.needs("root", "ip")


@pytest.mark.needs("ping")
def test_routes_follow_all_shortest_paths_and_return_with_a_link(lab):
    a, b, c, d = map(lab.host, "abcd")
    first, *_ = lab.chain(a, b, c, d, a)
    lab.add_routes()
    assert [hop["dev"] for hop in a.ip_json(f"route show {c.loopback}")[0]["nexthops"]] == ["to-b", "to-d"]
    assert a.ping(c.loopback)
    assert a.ping(c.loopback6)
    first.down()
    assert not a.ping(b.loopback)
    first.up()
    wait_for(lambda: a.ping(b.loopback))


@pytest.mark.needs("tcpdump", "tshark")
def test_capture_finds_a_malformed_packet(lab):
    a, b = lab.host("a"), lab.host("b")
    link = lab.link(a, b)
    hello = bytes.fromhex("0001 0016 0aff0001 0000 0100 000c 00000001 0400 0004 000f 0000")
    with a.capture(link[a].interface, "udp") as capture, a.socket(kind=socket.SOCK_DGRAM) as sender:
        for datagram in (hello, hello[:-3]):
            sender.sendto(datagram, (link[b].address, 646))
        wait_until_equal(lambda: capture.values("frame.number"), ["1", "2"])
    assert [line.split()[0] for line in capture.malformed()] == ["2"]


def test_name_that_is_taken_is_refused_and_left_alone(lab):
    owner = lab.host("a")
    with Lab(lab.name) as rival, pytest.raises(LabError, match="File exists"):
        rival.host("a")
    assert (NETNS_DIRECTORY / owner.netns).exists()


def test_lab_goes_when_its_process_is_killed():
    script = (
        "import lab; a = lab.Lab(); h = a.host('h'); print(h.netns, a.directory, h.spawn('sleep', 60).pid); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-uc", script], cwd=REPOSITORY, text=True, **pipes) as builder:
        netns, directory, pid = builder.stdout.readline().split()
        traces = [NETNS_DIRECTORY / netns, Path(directory), Path(f"/proc/{pid}/cwd")]
        wait_for(lambda: Path(f"/proc/{pid}/comm").read_text() == "sleep\n")
        assert all(path.exists() for path in traces)
        builder.send_signal(signal.SIGKILL)
    wait_until_equal(lambda: [path for path in traces if path.exists()], [])
