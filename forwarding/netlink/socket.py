"""A blocking rtnetlink socket. The kernel answers within the `send` that asks, so nothing here waits."""

import contextlib
import errno
import os
import socket
import struct
from collections.abc import Iterable, Iterator
from itertools import islice

from forwarding.netlink import constants as c
from forwarding.netlink.attributes import MalformedError, parse_attrs

HEADER = struct.Struct("=IHHII")  # length, type, flags, sequence, port
Request = tuple[int, int, bytes]  # type, flags, payload

_SOL_NETLINK, _ADD_MEMBERSHIP, _CAP_ACK, _EXT_ACK, _GET_STRICT_CHK = 270, 1, 10, 11, 12
_SO_RCVBUFFORCE = 33
_RECEIVE_FLAGS = int(socket.MSG_DONTWAIT | socket.MSG_TRUNC)
_NLMSG_NOOP = 1
_NLMSGERR_ATTR_MSG = 1
_READ_BYTES = 1 << 17  # dumps come in 32 KiB pieces, but one link with many functions may need more
_BATCH_MESSAGES = 200  # the errors of a whole batch must fit the default receive buffer
_BATCH_BYTES = 1 << 17  # and the batch itself the default send buffer
_DUMP_ATTEMPTS = 5


class NetlinkError(OSError):
    """The kernel refused a request; `strerror` holds its own explanation where it gave one."""


def split(data: bytes) -> Iterator[tuple[int, int, int, bytes]]:
    """The type, flags, sequence number and payload of each message in a datagram."""
    offset = 0
    while offset + HEADER.size <= len(data):
        length, kind, flags, sequence, _ = HEADER.unpack_from(data, offset)
        if length < HEADER.size or offset + length > len(data):
            raise MalformedError(f"message {kind} claims {length} bytes at offset {offset} of {len(data)}")
        yield kind, flags, sequence, data[offset + HEADER.size : offset + length]
        offset += (length + 3) & ~3


def _decode_error(kind: int, flags: int, payload: bytes) -> NetlinkError | None:
    """The error in an NLMSG_ERROR or NLMSG_DONE message; None for an acknowledgement."""
    code = -struct.unpack_from("=i", payload)[0]
    if code <= 0:
        return None
    explanation = ""
    if flags & c.NLM_F_ACK_TLVS:
        attrs = parse_attrs(payload, 4 if kind == c.NLMSG_DONE else 4 + HEADER.size)
        explanation = attrs.get(_NLMSGERR_ATTR_MSG, b"").rstrip(b"\0").decode(errors="backslashreplace")
    return NetlinkError(code, explanation or os.strerror(code))


def set_receive_buffer(of: socket.socket, size: int) -> None:
    try:
        of.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, size)
    except PermissionError:  # in a user namespace net.core.rmem_max is the limit
        of.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, size)


class Netlink:
    """An rtnetlink socket that carries payloads. Use one for requests, and another, with `groups`, for events."""

    def __init__(
        self, groups: Iterable[int] = (), receive_buffer: int = 1 << 20, family: int = socket.NETLINK_ROUTE
    ) -> None:
        self.socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, family)
        self.socket.setsockopt(_SOL_NETLINK, _CAP_ACK, 1)
        self.socket.setsockopt(_SOL_NETLINK, _EXT_ACK, 1)
        set_receive_buffer(self.socket, receive_buffer)
        self.socket.bind((0, 0))
        self._buffer = memoryview(bytearray(_READ_BYTES))
        self.interrupted = False  # whether the last `dump` may have skipped entries, as the table kept changing
        # Until a read has shown the kernel our buffer it dumps by the page, and a larger first route ends the dump.
        self.request(_NLMSG_NOOP, 0, b"")
        for group in groups:
            self.join(group)

    def join(self, group: int) -> None:
        with contextlib.suppress(OSError):  # an older kernel has no such group, and so no such events
            self.socket.setsockopt(_SOL_NETLINK, _ADD_MEMBERSHIP, group)

    def close(self) -> None:
        self.socket.close()

    def __enter__(self) -> "Netlink":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def filter_dumps(self) -> None:
        """Have a dump return only what matches the fields of its request, which the kernel otherwise ignores."""
        self.socket.setsockopt(_SOL_NETLINK, _GET_STRICT_CHK, 1)

    def receive(self) -> bytes:
        """The next datagram, or nothing if none waits. Raises OSError(ENOBUFS) once after events were lost."""
        try:
            size = self.socket.recv_into(self._buffer, 0, _RECEIVE_FLAGS)
        except BlockingIOError:
            return b""
        if size > _READ_BYTES:
            raise NetlinkError(errno.EMSGSIZE, f"a netlink datagram of {size} bytes")
        return bytes(self._buffer[:size])

    def request(self, kind: int, flags: int, payload: bytes) -> list[bytes]:
        """Send one request and return the payloads of its replies. Raises NetlinkError."""
        self._send(kind, flags | c.NLM_F_ACK, payload)
        replies = []
        while data := self.receive():
            for reply_kind, reply_flags, _, body in split(data):
                if reply_kind != c.NLMSG_ERROR:
                    replies.append(body)
                elif error := _decode_error(reply_kind, reply_flags, body):
                    raise error
                else:
                    return replies
        return replies

    def dump_datagrams(self, kind: int, payload: bytes) -> Iterator[bytes]:
        """A dump as the kernel packs it, for callers that parse in bulk. Read it to its end before the next request."""
        self._send(kind, c.NLM_F_DUMP, payload)
        # Each read makes the kernel queue the next piece, so the dump is over when nothing waits.
        data = self.receive()
        while data:
            following = self.receive()
            if not following:
                *_, (last_kind, flags, _, body) = split(data)
                if last_kind in (c.NLMSG_ERROR, c.NLMSG_DONE) and (error := _decode_error(last_kind, flags, body)):
                    raise error
            yield data
            data = following

    def dump(self, kind: int, payload: bytes) -> list[bytes]:
        """The payloads of a whole dump, read again (a few times at most) if the table changed meanwhile."""
        for _ in range(_DUMP_ATTEMPTS):
            messages = [message for data in self.dump_datagrams(kind, payload) for message in split(data)]
            self.interrupted = any(flags & c.NLM_F_DUMP_INTR for _, flags, _, _ in messages)
            if not self.interrupted:
                break
        return [body for reply_kind, _, _, body in messages if reply_kind > c.NLMSG_DONE]

    def batch(self, requests: Iterable[Request]) -> dict[int, NetlinkError]:
        """Send many changes, in order, and return the errors by position. A failure does not stop the rest."""
        errors: dict[int, NetlinkError] = {}
        pack, size = HEADER.pack, HEADER.size
        packed = (
            pack(size + len(payload), kind, flags | c.NLM_F_REQUEST, position, 0) + payload
            for position, (kind, flags, payload) in enumerate(requests)
        )
        while messages := list(islice(packed, _BATCH_MESSAGES)):
            whole = b"".join(messages)
            for datagram in [whole] if len(whole) <= _BATCH_BYTES else messages:
                self.socket.send(datagram)
            while data := self.receive():
                for kind, flags, position, body in split(data):
                    if kind == c.NLMSG_ERROR and (error := _decode_error(kind, flags, body)):
                        errors[position] = error
        return errors

    def _send(self, kind: int, flags: int, payload: bytes) -> None:
        while self.receive():  # the rest of a dump that its reader abandoned
            pass
        self.socket.send(HEADER.pack(HEADER.size + len(payload), kind, flags | c.NLM_F_REQUEST, 0, 0) + payload)
