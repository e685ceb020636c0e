"""Without users, the account that made a connection decides whether it may write."""

import contextlib
import os
import shlex
import shutil
import socket
import struct

import pytest

from agent.gnmi.security import sockets
from agent.gnmi.security.listener import Listener
from agent.gnmi.stubs import gnmi_pb2
from agent.models.routing.forwarding import ROUTING
from ipc.settings import Settings
from lab import wait_for
from lab.router import GNMI_PORT, LSRD
from tests.ipc.supervision.test_privileges import opening_mounts
from tests.support.agent import LocalAgent

OWNER, BY_PRIMARY_GROUP, BY_FURTHER_GROUP, STRANGER, NAMELESS = range(7001, 7006)
PASSWD = f"""root:x:0:0::/:/bin/sh
keeper:x:{OWNER}:8001::/:/bin/sh
ann:x:{BY_PRIMARY_GROUP}:8001::/:/bin/sh
bob:x:{BY_FURTHER_GROUP}:8002::/:/bin/sh
eve:x:{STRANGER}:8002::/:/bin/sh
"""
GROUP = "root:x:0:\nrouters:x:8001:bob\nstaff:x:8002:\n"
SET = ("set", "--update-path", "/routing/router-id", "--update-value", "192.0.2.1")
GET = ("--insecure", "get", "--path", "/", "--type", "config")


def family_of(host):
    return socket.AF_INET6 if ":" in host else socket.AF_INET


def socket_of(uid, family=socket.AF_INET):
    made = socket.socket(family)
    os.fchown(made.fileno(), uid, -1)
    return made


def endpoint(address):
    return sockets.plain_address(address[0]), address[1]


@pytest.fixture(params=["sock_diag", "/proc"])
def host(request, lab, monkeypatch):
    """Runs a test in a namespace, once with each of the kernel's ways to tell of a socket."""
    if request.param == "/proc":
        monkeypatch.setattr(sockets, "_NETLINK_SOCK_DIAG", 31)  # which no kernel has
    else:
        monkeypatch.setattr(sockets, "_all_sockets", list)
    with (node := lab.host("h")).entered():
        yield node


def test_a_connection_is_its_accounts_in_each_family(host):
    for listen, source, target in [
        ("127.0.0.1", "127.0.0.1", "127.0.0.1"),
        ("127.0.0.2", host.loopback, "127.0.0.2"),
        ("127.0.0.1", "::", "::ffff:127.0.0.1"),
        ("::1", "::1", "::1"),
        ("::1", host.loopback6, "::1"),
    ]:
        with socket.create_server((listen, 0), family=family_of(listen)) as server:
            for uid in (0, STRANGER):
                with socket_of(uid, family_of(target)) as client:
                    client.bind((source, 0))
                    client.connect((target, server.getsockname()[1]))
                    assert sockets.client_uid(endpoint(client.getsockname()), [endpoint(server.getsockname())]) == uid


@pytest.mark.parametrize("reset", [False, True])
def test_a_closed_connection_is_nobodys_even_if_root_listens_on_its_port(host, reset):
    with socket.create_server(("127.0.0.1", 0)) as server, socket_of(STRANGER) as client:
        client.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", reset, 0))
        client.connect(server.getsockname())
        address = client.getsockname()
        client.close()
        assert sockets.client_uid(endpoint(address), [endpoint(server.getsockname())]) is None
        with socket.create_server(address):
            assert sockets.client_uid(endpoint(address), [endpoint(server.getsockname())]) is None


def test_two_accounts_with_one_port_are_not_taken_for_each_other(host):
    with contextlib.ExitStack() as stack:
        servers, source = [("127.0.0.1", GNMI_PORT), ("127.0.0.2", GNMI_PORT)], ("127.0.0.1", 4711)
        for uid, server in zip((0, STRANGER), servers, strict=True):
            stack.enter_context(socket.create_server(server))
            client = stack.enter_context(socket_of(uid))
            client.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            client.bind(source)
            client.connect(server)
        ends = list(map(endpoint, servers))
        assert [sockets.client_uid(endpoint(source), each) for each in (ends[:1], ends[1:], ends)] == [
            0,
            STRANGER,
            None,
        ]


@pytest.mark.parametrize("peer", ["unix:", "unix:/run/gnmi.sock", "unix-abstract:0:1", "", "ipv4:127.0.0.1:1"])
def test_a_peer_that_is_no_known_tcp_connection_has_no_account(peer):
    assert Listener(Settings(state_dir="", listen="127.0.0.1:0")).client_uid(peer) is None


def frame(kind, flags, stream, payload):
    return len(payload).to_bytes(3) + bytes([kind, flags]) + stream.to_bytes(4) + payload


def whole_set(router_id):
    """All that a client sends for one Set, in HTTP/2 (RFC 9113), if it waits for nothing."""
    path = gnmi_pb2.Path(elem=[{"name": "routing"}, {"name": "router-id"}])
    request = gnmi_pb2.SetRequest(update=[{"path": path, "val": {"string_val": router_id}}]).SerializeToString()
    headers = {":method": "POST", ":scheme": "http", ":path": "/gnmi.gNMI/Set", ":authority": "r1"}
    headers |= {"content-type": "application/grpc", "te": "trailers"}
    block = "".join(f"\0{len(name):c}{name}{len(value):c}{value}" for name, value in headers.items()).encode()
    frames = frame(4, 0, 0, b""), frame(1, 4, 1, block), frame(0, 1, 1, len(request).to_bytes(5) + request)
    return b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + b"".join(frames)


def wait_until_read(connection):
    """Wait for the answer to a PING, which gRPC gives without the agent's event loop."""
    connection.settimeout(60)
    connection.sendall(frame(6, 0, 0, b"all read"))
    received = b""
    while b"all read" not in received:
        received += (more := connection.recv(4096))
        assert more


@pytest.mark.parametrize("then", ["stays", "closes", "leaves its port to root"])
def test_a_set_that_waits_for_a_busy_agent_gains_nothing_if_its_sender_goes(lab, tmp_path, monkeypatch, then):
    asked, written, client_uid = [], [], sockets.client_uid
    monkeypatch.setattr(sockets, "client_uid", lambda *ends: asked.append(uid := client_uid(*ends)) or uid)

    def send(uid, router_id, source=("127.0.0.1", 0)):
        client = stack.enter_context(socket_of(uid))
        client.bind(source)
        client.connect(("127.0.0.1", agent.port))
        client.sendall(whole_set(router_id))
        wait_until_read(client)
        return client

    def while_busy():
        client = send(STRANGER, "192.0.2.66")
        source = client.getsockname()
        if then == "leaves its port to root":
            client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        if then != "stays":
            client.close()
        send(0, "192.0.2.1", source if then == "leaves its port to root" else ("127.0.0.1", 0))

    with lab.host("h").entered(), contextlib.ExitStack() as stack:
        agent = stack.enter_context(contextlib.closing(LocalAgent(tmp_path)))
        agent.do(agent.core.datastore.checks.append, lambda _, new: written.append(new.stored[ROUTING]["router-id"]))
        agent.do(while_busy)
        wait_for(lambda: len(asked) == 2 and "192.0.2.1" in written)
    assert written == ["192.0.2.1"]


class Site:
    """A router that `keeper` runs, on a host with the accounts above."""

    def __init__(self, lab, *flags):
        self.router = router = lab.router("r1")
        self._mounts = opening_mounts(router.directory)
        for name, content in (("passwd", PASSWD), ("group", GROUP)):
            (router.directory / name).write_text(content)
            self._mounts.append(f"mount --bind {router.directory / name} /etc/{name}")
        run = [*LSRD, "run", "--user", "keeper", "--dataplane", "none", "--state-dir", str(router.state_dir), *flags]
        with (router.directory / "lsrd.log").open("w") as log:
            router.process = router.spawn(*self._with_accounts(run), stderr=log)
        router.wait_ready()

    def _with_accounts(self, command):
        return "unshare", "--mount", "sh", "-ec", "; ".join([*self._mounts, f"exec {shlex.join(command)}"])

    def complaint(self, uid, *command):
        """What a command that fails has printed; empty if it succeeds."""
        become = ["setpriv", f"--reuid={uid}", "--regid=8002", "--clear-groups", "env", "HOME=/", *command]
        result = self.router.run(*self._with_accounts(become), check=False, cwd="/")
        return result.stdout + result.stderr if result.returncode else ""

    def gnmic(self, uid, *arguments, address="127.0.0.1"):
        return self.complaint(uid, shutil.which("gnmic"), "-a", f"{address}:{GNMI_PORT}", *arguments)


@pytest.mark.needs("gnmic", "setpriv")
def test_only_root_the_owner_and_its_group_write_and_the_others_are_told_how(lab):
    site = Site(lab, "--listen", "localhost")
    for address in ("127.0.0.1", "[::1]"):
        for uid in (0, OWNER, BY_PRIMARY_GROUP, BY_FURTHER_GROUP):
            assert not site.gnmic(uid, "--skip-verify", *SET, address=address)
        for uid, name in ((STRANGER, "eve"), (NAMELESS, NAMELESS)):
            refusal = site.gnmic(uid, "--skip-verify", *SET, address=address)
            assert f"PermissionDenied desc = the account {name} may only read" in refusal
    assert not site.gnmic(STRANGER, "--skip-verify", "get", "--path", "/system/version")

    state_dir = str(site.router.state_dir)
    assert not site.complaint(STRANGER, *LSRD, "show", "system", "--state-dir", state_dir)
    refusal = site.complaint(STRANGER, *LSRD, "ping", "192.0.2.9/32", "--state-dir", state_dir)
    assert "connect as root, keeper or a member of the group routers" in refusal
    assert f"`lsrd user add NAME --role read-write --state-dir {state_dir}`" in refusal

    (site.router.directory / "group").write_text(GROUP.replace(":bob", ":eve"))
    assert not site.gnmic(STRANGER, "--skip-verify", *SET)
    assert "may only read" in site.gnmic(BY_FURTHER_GROUP, "--skip-verify", *SET)

    site.router.run(*LSRD, "user", "add", "alice", "--role", "read-write", "--state-dir", state_dir, input="secret")
    assert not site.gnmic(NAMELESS, "--skip-verify", "-u", "alice", "-p", "secret", *SET)


@pytest.mark.needs("gnmic", "setpriv")
@pytest.mark.parametrize("flags", [[], ["--allow-unauthenticated"]])
def test_allow_unauthenticated_lets_any_account_write(lab, flags):
    site = Site(lab, "--insecure", *flags)
    assert ("may only read" in site.gnmic(STRANGER, "--insecure", *SET)) == (not flags)
    assert ("192.0.2.1" in site.router.run("gnmic", "-a", "127.0.0.1:9339", *GET).stdout) == bool(flags)
