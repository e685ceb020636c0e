"""The scripted peer at bulk rates. It only notes when bytes arrive, and decodes them after the clock has stopped."""

import socket
import struct
import threading
import time
from collections.abc import Sequence
from contextlib import suppress

from bench import workload
from lab import peer
from lab.network import Link

_SHORTEST_MESSAGE_OCTETS = 20
_QUIET_SECONDS = 0.2
_TIMEOUT_SECONDS = 300


class Driver:
    """The LSR at end `b` of a link, talking to the router at end `a`."""

    def __init__(self, link: Link, fecs: Sequence[str] = (), ipv6: bool = False) -> None:
        self._router, self._end, self._ipv6 = link.a.node, link.b, ipv6
        self.lsr_id = link.b.node.loopback
        self.count = len(fecs)
        marker = "2001:db8:2::/64" if ipv6 else "192.0.2.0/24"
        self._marker = b"".join(
            workload.label_pdus(self.lsr_id, kind, [marker]) for kind in (peer.MAPPING, peer.WITHDRAW)
        )
        self._fecs = fecs
        self._mappings = workload.label_pdus(self.lsr_id, peer.MAPPING, fecs) + self._marker
        self._withdrawals = b""
        self._peer = peer.ScriptedPeer(self.lsr_id, link.b.node.netns, link.b.node.loopback6 if ipv6 else None)
        self._rest = b""

    def connect(self, keepalive: int = 180) -> None:
        """Open a session. The router has just been sent the KeepAlive that makes it operational."""
        self._peer.stop_hellos()
        self._peer.send_hellos(self._end.interface, interval=3)
        remote = self._router.loopback6 if self._ipv6 else None
        self.session = self._peer.establish(self._router.loopback, remote, keepalive, timeout=_TIMEOUT_SECONDS)
        self._rest = b""

    def close(self) -> None:
        self._peer.close()

    def time_advertising(self) -> float:
        """Seconds from now until the router has advertised as many FECs as we have."""
        started = time.perf_counter()
        elapsed = self.wait_for_messages(peer.MAPPING, self.count) - started
        self.session.send(peer.address_message(self._end.address6 if self._ipv6 else self._end.address))
        return elapsed

    def time_learning(self) -> float:
        """Seconds from our first mapping until the release of a label that we withdraw after the last."""
        return self.time_exchange(self._mappings, peer.RELEASE, 1)

    def time_withdrawing(self) -> float:
        """Seconds from our first withdrawal until the router has released every label."""
        self._withdrawals = self._withdrawals or workload.label_pdus(self.lsr_id, peer.WITHDRAW, self._fecs)
        return self.time_exchange(self._withdrawals, peer.RELEASE, self.count)

    def time_exchange(self, data: bytes, kind: int, count: int) -> float:
        """Send `data`, and return the seconds until `count` messages of this type have come back."""
        with self.session.socket.dup() as sending:  # with a timeout of its own
            sending.settimeout(_TIMEOUT_SECONDS)
            sender = threading.Thread(target=sending.sendall, args=(data,))
            started = time.perf_counter()
            sender.start()
            ended = self.wait_for_messages(kind, count)
            sender.join()
        return ended - started

    def wait_for_messages(self, kind: int, count: int) -> float:
        """When the next `count` messages of this type had all arrived. What comes right behind them is dropped."""
        ended = 0.0
        while count > 0:
            for at, data in self._read(_SHORTEST_MESSAGE_OCTETS * count):
                seen = self._count(data, kind)
                if 0 < count <= seen:
                    ended = at
                count -= seen
        return ended

    def _read(self, at_least: int) -> list[tuple[float, bytes]]:
        """Receive that many bytes, and more until the router is quiet. Each chunk comes with its time of arrival."""
        chunks, connection = [], self.session.socket
        with suppress(TimeoutError):
            while True:
                connection.settimeout(_TIMEOUT_SECONDS if at_least > 0 else _QUIET_SECONDS)
                if not (data := connection.recv(1 << 20)):
                    raise EOFError("the router closed the session")
                chunks.append((time.perf_counter(), data))
                # Or a router that waits for our delayed ACK would be charged 40 ms.
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
                at_least -= len(data)
        if at_least > 0:
            raise TimeoutError("the router sent too little")
        return chunks

    def _count(self, data: bytes, kind: int) -> int:
        """How many messages of this type the PDUs hold that `data` completes."""
        data, start, found = self._rest + data, 0, 0
        while len(data) - start >= 4 and (end := start + 4 + int.from_bytes(data[start + 2 : start + 4])) <= len(data):
            at = start + 10
            while at < end:
                message_type, length = struct.unpack_from("!HH", data, at)
                found += message_type == kind
                at += 4 + length
            start = end
        self._rest = data[start:]
        return found
