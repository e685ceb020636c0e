"""A scripted LDP peer for tests and benchmarks. It is written from the RFCs and shares no code with ldp/.

    with ScriptedPeer("10.0.0.9", namespace="p1") as peer:
        peer.send_hellos(interface="eth0")
        session = peer.establish("10.0.0.1")
        session.send(label_message(MAPPING, "192.0.2.0/24", 100))
        assert session.expect(MAPPING).prefixes == ["10.0.0.1/32"]

Its sockets belong to the namespace, while its code runs in the caller's process. All calls block.
"""

import contextlib
import ipaddress
import itertools
import socket
import struct
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, Self

from lab.namespace import Namespace

NOTIFICATION, HELLO, INITIALIZATION, KEEPALIVE, CAPABILITY = 0x0001, 0x0100, 0x0200, 0x0201, 0x0202
ADDRESS, ADDRESS_WITHDRAW = 0x0300, 0x0301
MAPPING, REQUEST, WITHDRAW, RELEASE, ABORT = 0x0400, 0x0401, 0x0402, 0x0403, 0x0404

# Whole TLVs, for the `tlvs` of an Initialization message.
DYNAMIC_CAPABILITY = bytes.fromhex("8506 0001 80")
UPSTREAM_CAPABILITY = bytes.fromhex("8507 0001 80")
TYPED_WILDCARD_CAPABILITY = bytes.fromhex("850b 0001 80")
END_OF_LIB_CAPABILITY = bytes.fromhex("8603 0001 80")
# Whole TLVs, for the `tlvs` of a Hello.
PREFER_IPV4 = bytes.fromhex("8701 0004 40000000")
PREFER_IPV6 = bytes.fromhex("8701 0004 60000000")

_PORT = 646
_TCP_MD5SIG = 14
_ALL_ROUTERS_IPV4, _ALL_ROUTERS_IPV6 = "224.0.0.2", "ff02::2"
_PDU_HEADER_OCTETS = 10
_TARGETED_AND_REQUESTED, _GTSM = 0xC000, 0x2000  # flags of a Hello
_FEC_TLV, _ADDRESS_LIST_TLV, _GENERIC_LABEL_TLV, _STATUS_TLV = 0x0100, 0x0101, 0x0200, 0x0300
_COMMON_HELLO_TLV, _IPV4_TRANSPORT_TLV, _IPV6_TRANSPORT_TLV = 0x0400, 0x0401, 0x0403
_COMMON_SESSION_TLV, _FT_SESSION_TLV = 0x0500, 0x8503  # the latter with its U bit
_PW_STATUS_TLV = 0x896A  # with its U bit
_PREFIX_FEC, _PWID_FEC = 2, 0x80
_message_ids = itertools.count(1)


def _packed(address: str) -> bytes:
    return socket.inet_pton(_family(address), address)


def _family(address: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in address else socket.AF_INET


def tlv(kind: int, value: bytes) -> bytes:
    return struct.pack("!HH", kind, len(value)) + value


def message(kind: int, body: bytes = b"", message_id: int | None = None) -> bytes:
    return struct.pack("!HHI", kind, len(body) + 4, next(_message_ids) if message_id is None else message_id) + body


def pdu(lsr_id: str, messages: bytes) -> bytes:
    return struct.pack("!HH4sH", 1, len(messages) + 6, _packed(lsr_id), 0) + messages


def pdus(lsr_id: str, messages: Iterable[bytes], limit: int = 4096) -> bytes:
    """The messages, packed into as few PDUs as `limit` allows."""
    done, body = [], b""
    for item in messages:
        if body and len(body) + len(item) + _PDU_HEADER_OCTETS > limit:
            done.append(pdu(lsr_id, body))
            body = b""
        body += item
    return b"".join([*done, pdu(lsr_id, body)])


def hello(transport: str | None, hold: int = 15, flags: int = 0, tlvs: bytes = b"") -> bytes:
    """A Hello message. `flags`: 0x8000 targeted, 0x4000 request targeted, 0x2000 GTSM."""
    kind = _IPV6_TRANSPORT_TLV if ":" in (transport or "") else _IPV4_TRANSPORT_TLV
    address = tlv(kind, _packed(transport)) if transport else b""
    return message(HELLO, tlv(_COMMON_HELLO_TLV, struct.pack("!HH", hold, flags)) + address + tlvs)


def initialization(
    receiver: str, keepalive: int = 180, on_demand: bool = False, max_pdu: int = 0, tlvs: bytes = b""
) -> bytes:
    common = struct.pack("!HHBBH4sH", 1, keepalive, on_demand << 7, 0, max_pdu, _packed(receiver), 0)
    return message(INITIALIZATION, tlv(_COMMON_SESSION_TLV, common) + tlvs)


def ft_session(reconnect_ms: int, recovery_ms: int) -> bytes:
    """The FT Session TLV that offers graceful restart (RFC 3478)."""
    return tlv(_FT_SESSION_TLV, struct.pack("!HHII", 1, 0, reconnect_ms, recovery_ms))


def notification(status: int, tlvs: bytes = b"") -> bytes:
    """A Notification message. `status` includes the E bit: Shutdown is 0x8000000A."""
    return message(NOTIFICATION, tlv(_STATUS_TLV, struct.pack("!IIH", status, 0, 0)) + tlvs)


def address_message(*addresses: str, kind: int = ADDRESS) -> bytes:
    family = b"\0\2" if ":" in addresses[0] else b"\0\1"
    return message(kind, tlv(_ADDRESS_LIST_TLV, family + b"".join(map(_packed, addresses))))


def prefix_element(prefix: str) -> bytes:
    address, _, length = prefix.partition("/")
    family = 2 if ":" in address else 1
    return struct.pack("!BHB", _PREFIX_FEC, family, int(length)) + _packed(address)[: (int(length) + 7) // 8]


def label_message(kind: int, fec: str | bytes, label: int | None = None, tlvs: bytes = b"") -> bytes:
    """A label message of any kind. `fec` is a prefix, or the literal value of the FEC TLV."""
    body = tlv(_FEC_TLV, prefix_element(fec) if isinstance(fec, str) else fec)
    return message(kind, body + (b"" if label is None else tlv(_GENERIC_LABEL_TLV, label.to_bytes(4))) + tlvs)


def pwid_element(
    pw_id: int | None, control_word: bool = True, mtu: int | None = None, group: int = 0, pw_type: int = 5
) -> bytes:
    """A PWid FEC element (RFC 8077). Without an ID it stands for the whole group."""
    info = b"" if pw_id is None else pw_id.to_bytes(4) + (b"" if mtu is None else b"\1\4" + mtu.to_bytes(2))
    return struct.pack("!BHBI", _PWID_FEC, control_word << 15 | pw_type, len(info), group) + info


def pw_status(faults: int) -> bytes:
    """The PW Status TLV."""
    return tlv(_PW_STATUS_TLV, faults.to_bytes(4))


class Message(NamedTuple):
    """A message that we received."""

    type: int
    id: int
    body: bytes

    @property
    def tlvs(self) -> dict[int, bytes]:
        """Values by type, without the U and F bits."""
        found, offset = {}, 0
        while offset < len(self.body):
            kind, length = struct.unpack_from("!HH", self.body, offset)
            found[kind & 0x3FFF] = self.body[offset + 4 : offset + 4 + length]
            offset += 4 + length
        return found

    @property
    def status(self) -> int:
        """The status code of a Notification, with the E bit."""
        return int.from_bytes(self.tlvs[_STATUS_TLV][:4])

    @property
    def label(self) -> int | None:
        value = self.tlvs.get(_GENERIC_LABEL_TLV)
        return None if value is None else int.from_bytes(value)

    @property
    def prefixes(self) -> list[str]:
        """The FEC TLV's leading prefix elements."""
        found, rest = [], self.tlvs[_FEC_TLV]
        while rest and rest[0] == _PREFIX_FEC:
            end = 4 + (rest[3] + 7) // 8
            address = rest[4:end].ljust(4 if rest[2] == 1 else 16, b"\0")
            found.append(f"{ipaddress.ip_address(address)}/{rest[3]}")
            rest = rest[end:]
        return found

    @property
    def addresses(self) -> list[str]:
        value = self.tlvs[_ADDRESS_LIST_TLV]
        size = 4 if value[1] == 1 else 16
        return [str(ipaddress.ip_address(value[at : at + size])) for at in range(2, len(value), size)]


def split_pdus(data: bytes) -> tuple[list[Message], bytes]:
    """The messages of the whole PDUs in `data`, and the bytes left over."""
    found, start = [], 0
    while len(data) - start >= 4 and (end := start + 4 + int.from_bytes(data[start + 2 : start + 4])) <= len(data):
        offset = start + _PDU_HEADER_OCTETS
        while offset < end:
            kind, length, message_id = struct.unpack_from("!HHI", data, offset)
            found.append(Message(kind, message_id, data[offset + 8 : offset + 4 + length]))
            offset += 4 + length
        start = end
    return found, data[start:]


def _set_md5_key(tcp: socket.socket, remote: str, key: bytes) -> None:
    address = struct.pack("H", _family(remote)) + bytes(6 if ":" in remote else 2) + _packed(remote)
    tcp.setsockopt(socket.IPPROTO_TCP, _TCP_MD5SIG, struct.pack("128s2xH4x80s", address, len(key), key))


class Session:
    """A TCP connection to the router under test. Benchmarks may use `socket` directly."""

    def __init__(self, lsr_id: str, connection: socket.socket) -> None:
        self.lsr_id = lsr_id
        self.socket = connection
        self.init: Message | None = None  # The router's Initialization message.
        self.octets_received = 0
        self._messages: deque[Message] = deque()
        self._rest = b""
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def set_key(self, key: bytes) -> None:
        """Change the TCP-MD5 key of the open connection."""
        _set_md5_key(self.socket, self.socket.getpeername()[0], key)

    def send(self, *messages: bytes) -> None:
        self.send_raw(pdus(self.lsr_id, messages))

    def send_raw(self, data: bytes) -> None:
        self.socket.settimeout(60)
        self.socket.sendall(data)

    def receive(self, timeout: float = 20) -> Message:
        """The next message. Raises TimeoutError, or EOFError once the router has closed the connection."""
        deadline = time.monotonic() + timeout
        while not self._messages:
            self.socket.settimeout(max(deadline - time.monotonic(), 0.001))
            try:
                data = self.socket.recv(1 << 20)
            except ConnectionResetError:
                data = b""
            if not data:
                raise EOFError("the router closed the connection")
            self.octets_received += len(data)
            messages, self._rest = split_pdus(self._rest + data)
            self._messages.extend(messages)
        return self._messages.popleft()

    def expect(self, kind: int, where: Callable[[Message], bool] | None = None, timeout: float = 20) -> Message:
        """The next message of this type that satisfies `where`. Others before it are dropped."""
        deadline = time.monotonic() + timeout
        while True:
            received = self.receive(deadline - time.monotonic())
            if received.type == kind and (where is None or where(received)):
                return received

    def until_closed(self, timeout: float = 20) -> list[Message]:
        """All that the router sends before it closes the connection."""
        deadline, messages = time.monotonic() + timeout, []
        with contextlib.suppress(EOFError):
            while True:
                messages.append(self.receive(deadline - time.monotonic()))
        return messages

    def close(self) -> None:
        self.socket.close()


class ScriptedPeer:
    """One LSR. `transport` defaults to the LSR ID; an IPv6 one makes this an IPv6 peer.

    It sends no KeepAlive messages of its own after the first, so a session lasts for the negotiated time (180 s)
    from the last thing that the script sent.
    """

    def __init__(
        self, lsr_id: str, namespace: str | None = None, transport: str | None = None, key: bytes = b"", ttl: int = 255
    ) -> None:
        self.lsr_id = lsr_id
        self.transport = transport or lsr_id
        self.key = key  # TCP-MD5, for connections made from now on.
        self.ttl = ttl  # Likewise.
        self._in_namespace = Namespace(namespace).entered if namespace else contextlib.nullcontext
        self._sockets: list[socket.socket] = []
        self._hello_threads: list[tuple[threading.Thread, threading.Event]] = []
        self._listener: socket.socket | None = None
        self._hello_senders: list[Callable[[], None]] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.stop_hellos()
        for item in self._sockets:
            item.close()

    def _socket(self, address: str, kind: socket.SocketKind) -> socket.socket:
        with self._in_namespace():
            made = socket.socket(_family(address), kind)
        self._sockets.append(made)
        made.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if ":" in address:
            made.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
            made.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_UNICAST_HOPS, self.ttl)
            if kind == socket.SOCK_DGRAM:
                made.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, self.ttl)
        else:
            made.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, self.ttl)
        return made

    def datagram_sender(
        self, interface: str | None = None, target: str | None = None, ipv6: bool | None = None
    ) -> Callable[[bytes], None]:
        """A function that sends any bytes to all routers on `interface`, or from the transport address to `target`."""
        ipv6 = ":" in self.transport if ipv6 is None else ipv6
        destination = target or (_ALL_ROUTERS_IPV6 if ipv6 else _ALL_ROUTERS_IPV4)
        udp = self._socket(destination, socket.SOCK_DGRAM)
        if interface:
            udp.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface.encode())
        else:
            udp.bind((self.transport, 0))

        def send(data: bytes) -> None:
            with contextlib.suppress(OSError):  # The link may be down, or its link-local address still tentative.
                udp.sendto(data, (destination, _PORT))

        return send

    def send_hellos(
        self,
        interface: str | None = None,
        target: str | None = None,
        hold: int = 15,
        tlvs: bytes = b"",
        gtsm: bool = False,
        transport: str | None = None,
        interval: float = 1,
    ) -> None:
        """Send link or targeted hellos, now and until stop_hellos(). `transport` may be of the other IP version."""
        transport = transport or self.transport
        data = pdu(
            self.lsr_id,
            hello(transport, hold, (_TARGETED_AND_REQUESTED if target else 0) | (_GTSM if gtsm else 0), tlvs),
        )
        send, stop = self.datagram_sender(interface, target, ":" in transport), threading.Event()

        def repeat() -> None:
            while not stop.wait(interval):
                send(data)

        send(data)
        self._hello_senders.append(lambda: send(data))
        self._hello_threads.append((threading.Thread(target=repeat, daemon=True), stop))
        self._hello_threads[-1][0].start()

    def stop_hellos(self) -> None:
        for thread, stop in self._hello_threads:
            stop.set()
            thread.join()
        self._hello_threads.clear()
        self._hello_senders.clear()

    @contextlib.contextmanager
    def hello_listener(self, interface: str, timeout: float = 20) -> Iterator[Callable[[], Message]]:
        """Gives a function that returns the next link hello of another LSR, in our transport address's IP version."""
        group = _ALL_ROUTERS_IPV6 if ":" in self.transport else _ALL_ROUTERS_IPV4
        with self._in_namespace():
            index = socket.if_nametoindex(interface)
        with self._socket(group, socket.SOCK_DGRAM) as udp:
            udp.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface.encode())
            if ":" in group:
                udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, struct.pack("16sI", _packed(group), index))
            else:
                udp.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, struct.pack("4s4xI", _packed(group), index))
            udp.bind((group, _PORT))
            udp.settimeout(timeout)

            def receive_hello() -> Message:
                while (data := udp.recv(4096))[4:8] == _packed(self.lsr_id):
                    pass  # One of our own, looped back.
                return split_pdus(data)[0][0]

            yield receive_hello

    def _tcp(self, remote: str, port: int) -> socket.socket:
        tcp = self._socket(remote, socket.SOCK_STREAM)
        if self.key:
            _set_md5_key(tcp, remote, self.key)
        tcp.bind((self.transport, port))
        return tcp

    def connect(self, remote: str, timeout: float = 20) -> Session:
        """Open TCP to the router's transport address, retrying while it does not listen. Nothing is sent."""
        deadline = time.monotonic() + timeout
        while True:
            tcp = self._tcp(remote, 0)
            tcp.settimeout(max(deadline - time.monotonic(), 0.001))
            try:
                tcp.connect((remote, _PORT))
                return Session(self.lsr_id, tcp)
            except OSError:
                tcp.close()
                if time.monotonic() >= deadline:
                    raise
                time.sleep(0.05)

    def accept(self, remote: str, timeout: float = 20) -> Session:
        """Wait for the router to open TCP. Nothing is sent."""
        if self._listener is None:
            self._listener = self._tcp(remote, _PORT)
            self._listener.listen()
        self._listener.settimeout(timeout)
        connection, _ = self._listener.accept()
        self._sockets.append(connection)
        return Session(self.lsr_id, connection)

    def establish(
        self,
        lsr_id: str,
        remote: str | None = None,
        keepalive: int = 180,
        on_demand: bool = False,
        max_pdu: int = 0,
        tlvs: bytes = b"",
        timeout: float = 30,
    ) -> Session:
        """An operational session with router `lsr_id` at transport address `remote`, in the role that falls to us.

        Hellos must be flowing. It returns just after sending the KeepAlive that makes the router operational.
        """
        remote = remote or lsr_id
        init = initialization(lsr_id, keepalive, on_demand, max_pdu, tlvs)
        active = _packed(self.transport) > _packed(remote)
        deadline = time.monotonic() + timeout
        while True:
            for send_hello in self._hello_senders:
                send_hello()
            left = max(deadline - time.monotonic(), 0.001)
            session = self.connect(remote, left) if active else self.accept(remote, left)
            try:
                if active:
                    session.send(init)
                session.init = session.expect(INITIALIZATION, timeout=left)
                if not active:
                    session.send(init)
                session.expect(KEEPALIVE, timeout=left)
                session.send(message(KEEPALIVE))
                return session
            except (EOFError, ConnectionError):  # The router may still be busy with our previous session.
                session.close()
                if time.monotonic() >= deadline:
                    raise
                time.sleep(0.1)
