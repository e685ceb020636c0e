"""zebra's stream, through the reader and every decoder. The first octet picks the release, and where to cut."""

import contextlib
import struct

from forwarding.rib.zebra import zapi
from forwarding.rib.zebra.dialects import DIALECTS
from forwarding.rib.zebra.reader import FramingError, Reader
from tests.forwarding.rib.zebra.scripted_zebra import RELEASES, frame, route_body


def target(data: bytes) -> None:
    choice, stream = int.from_bytes(data[:1]), data[1:]
    reader = Reader(lambda _: None)
    dialect = reader.dialect = DIALECTS[choice % len(DIALECTS)]
    with contextlib.suppress(FramingError):
        parts = [reader.read(stream[:choice]), reader.read(stream[choice:])]
        for message in (message for part in parts for message in part.others):
            with contextlib.suppress(zapi.MalformedError):
                zapi.decode_sync_request(dialect, message.body)
            with contextlib.suppress(zapi.MalformedError):
                zapi.decode_label_chunk(message.body)
        routes = [pair for part in parts for pair in zip(part.fecs, part.routes, strict=True)]
        assert routes == list(_one_by_one(dialect, stream)), "templates must change nothing"


def _one_by_one(dialect, stream):
    while zapi.HEADER.size <= (length := int.from_bytes(stream[:2])) <= len(stream):
        reader = Reader(lambda _: None)
        reader.dialect = dialect
        received, stream = reader.read(stream[:length]), stream[length:]
        yield from zip(received.fecs, received.routes, strict=True)


_OLD, _NEW = RELEASES["8.4.4"], RELEASES["10.7.0"]
SEEDS = [
    b"\0" + b"".join(frame(30, route_body(_OLD, 9, f"192.0.{n}.0/23", "10.0.0.1")) for n in (2, 4, 6)),
    b"\0" + frame(31, route_body(_OLD, 9, "0.0.0.0/0", "10.0.0.1")) * 2,
    b"\6" + b"".join(frame(31, route_body(_NEW, 10, f"2001:db8:{n}0::/44", ("fe80::1", 2, 5), "::1")) for n in (1, 2)),
    b"\6" + frame(122, struct.pack("!IH7x", 3, 0) + bytes(24)) + frame(51, struct.pack("!BHBII", 17, 0, 0, 16, 99)),
]
