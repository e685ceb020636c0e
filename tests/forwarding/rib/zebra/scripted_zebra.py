"""A zebra of any release, as far as lsrd talks to it. Its numbers were read from each release's source."""

import asyncio
import ipaddress
import struct
from typing import NamedTuple


class Release(NamedTuple):
    commands: tuple[int, ...]  # those of NAMES
    types: tuple[int, ...]  # OSPF, BGP, LDP and "all"
    capabilities: str  # with MPLS
    weight: str = "Q"
    label_type: bool = True
    opaque_sender: bool = True


NAMES = "redistribute hello capabilities add delete label unlabel get release error opaque register".split()  # noqa: SIM905
_OLD, _NEW = (6, 9, 16, 30), (7, 10, 17, 32)
_OF_8 = (11, 18, 19, 30, 31, 43, 44, 52, 53, 118, 120, 121)
_OF_10_0 = (12, 19, 20, 31, 32, 43, 44, 52, 53, 118, 120, 121)
_OF_10_2 = (12, 19, 20, 31, 32, 42, 43, 51, 52, 120, 122, 123)
RELEASES = {
    "8.4.4": Release(_OF_8, _OLD, "00000001 01 00000100 00", "I", label_type=False, opaque_sender=False),
    "9.0.5": Release(_OF_8, _OLD, "00000001 01 00000100 00", "I", opaque_sender=False),
    "9.1.3": Release((11, 18, 19, 30, 31, 42, 43, 51, 52, 117, 119, 120), _OLD, "00000001 01 00000100 00 00", "I"),
    "10.0.5": Release(_OF_10_0, _NEW, "00000001 01 00000100 00 00", "I"),
    "10.1.5": Release(_OF_10_0, _NEW, "00000001 01 00000100 00 00"),
    "10.3.4": Release(_OF_10_2, _NEW, "00000001 01 00000100 00 00 00"),
    "10.7.0": Release(_OF_10_2, _NEW, "01 01 00000100 00 00 00"),
}


def frame(command, body=b"", vrf=0):
    return struct.pack("!HBBIH", 10 + len(body), 254, 6, vrf, command) + body


def route_body(release, kind, prefix, *hops, flags=0x0D):
    """Each hop is an address, or a tuple of that, an ifindex and a weight."""
    network = ipaddress.ip_network(prefix)
    body = struct.pack("!BHIIBBB", kind, 0, flags, 0x17, 1, {4: 2, 6: 10}[network.version], network.prefixlen)
    body += network.network_address.packed[: (network.prefixlen + 7) // 8] + len(hops).to_bytes(2)
    for text, ifindex, weight in (hop if isinstance(hop, tuple) else (hop, 0, 0) for hop in hops):
        address = ipaddress.ip_address(text)
        body += struct.pack("!IBB", 0, {4: 2, 6: 4}[address.version] + bool(ifindex), 4 if weight else 0)
        body += address.packed + ifindex.to_bytes(4) + (struct.pack(f"!{release.weight}", weight) if weight else b"")
    return body + bytes([200]) + bytes(8)


class ScriptedZebra:
    """Serves one client at a time. `received` has the name and body of each message that it has no answer for."""

    def __init__(self, directory, release, version):
        self.release, self.version, self.directory = release, version, directory
        self.number = dict(zip(NAMES, release.commands, strict=True))
        self.ospf, self.bgp, self.ldp, self.all = release.types
        self.routes, self.received, self.hellos = [], [], []
        self.taken, self.granted = [], set()  # label ranges of other clients, and of ours
        self.connections = 0
        self._servers, self._writer = [], None

    async def start(self):
        self._servers = [await asyncio.start_unix_server(self._serve, self.directory / "zserv.api")]
        if self.version:
            self._servers.append(await asyncio.start_unix_server(self._show_version, self.directory / "zebra.vty"))

    def stop(self):
        for server in self._servers:
            server.close()
        if self._writer:
            self._writer.close()

    def write(self, data):
        self._writer.write(data)

    def send(self, name, body, vrf=0):
        self.write(frame(self.number[name], body, vrf))

    def take(self, name):
        """The bodies of the messages of one kind since the last call."""
        bodies = [body for each, body in self.received if each == name]
        self.received = [message for message in self.received if message[0] != name]
        return bodies

    async def _show_version(self, reader, writer):
        assert await reader.readuntil(b"\0") == b"show version\0"
        writer.write(f"FRRouting {self.version} (host) on Linux(6.1).\n\0\0\0\0".encode())
        writer.close()

    async def _serve(self, reader, writer):
        self._writer, self.granted = writer, set()
        self.connections += 1
        names = {number: name for name, number in self.number.items()}
        try:
            while True:
                length, _, _, vrf, command = struct.unpack("!HBBIH", await reader.readexactly(10))
                self._handle(None if vrf else names.get(command), await reader.readexactly(length - 10), vrf)
        except (asyncio.IncompleteReadError, ConnectionError):
            writer.close()

    def _handle(self, name, body, vrf):
        if name in (None, "capabilities"):
            self.send("error", bytes(4), vrf)
        elif name == "hello":
            self.hellos.append(struct.unpack_from("!BHI", body))
            self.send("capabilities", bytes.fromhex(self.release.capabilities))
        elif name == "redistribute":
            for route in self.routes:
                if route[12] == {1: 2, 2: 10}[body[0]] and body[1] in (route[0], self.all):
                    self.send("add", route)
        elif name == "get":
            kind, _, keep, size, first = struct.unpack("!BHBII", body)
            assert kind == self.hellos[-1][0], "the real one would abort"
            last = first + size - 1
            free = all(last < start or end < first for start, end in (*self.taken, *self.granted))
            self.granted |= {(first, last)} if free else set()
            self.send("get", body[:3] + struct.pack("!BII", keep, first, last) * free)
        elif name == "release":
            self.granted.remove(struct.unpack("!BHII", body)[2:])
        else:
            self.received.append((name, body))
