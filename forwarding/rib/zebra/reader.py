"""Cuts zebra's stream into messages, and decodes its routes quickly. No I/O here."""

from collections.abc import Callable
from typing import NamedTuple

from forwarding.rib.zebra import zapi
from forwarding.rib.zebra.dialects import Dialect
from forwarding.rib.zebra.zapi import HEADER, MalformedError, Message, Route
from ipc import fec as fecs

_PREFIX_AT = HEADER.size + zapi.ROUTE_HEAD.size
_MAX_TEMPLATES = 8192


class FramingError(Exception):
    """The stream holds something other than a header, so no further message can be found in it."""


class Received(NamedTuple):
    """What some data held. `routes` has an item for each of `fecs`, which is None where the route has gone."""

    fecs: list[int]
    routes: list[Route | None]
    others: list[Message]


class _Template(NamedTuple):
    """What route messages that differ only in their prefix have in common."""

    base: int  # the FEC without its address
    shift: int  # the host bits in the prefix's last octet
    host_bits: int
    route: Route | None


class Reader:
    """Decodes a route message once for all that differ from it only in the prefix, in 0.6 µs instead of 10.

    Routes are decoded once `dialect` is set. One that is malformed is reported, and counts as gone.
    """

    def __init__(self, on_malformed: Callable[[MalformedError], None]) -> None:
        self.dialect: Dialect | None = None
        self._on_malformed = on_malformed
        self._rest = b""
        self._templates: dict[bytes, _Template] = {}

    def read(self, data: bytes) -> Received:
        """Take the next part of the stream. Raises FramingError."""
        data, at, received = self._rest + data, 0, Received([], [], [])
        templates, from_bytes, size = self._templates, int.from_bytes, len(data)
        add_fec, add_route = received.fecs.append, received.routes.append
        while at + HEADER.size <= size:
            end = at + (data[at] << 8 | data[at + 1])
            prefix_at = at + _PREFIX_AT
            if prefix_at <= end <= size:
                prefix_end = prefix_at + (data[prefix_at - 1] + 7 >> 3)
                if template := templates.get(data[at:prefix_at] + data[prefix_end:end]):
                    base, shift, host_bits, route = template
                    add_fec(base | from_bytes(data[prefix_at:prefix_end]) >> shift << host_bits)
                    add_route(route)
                    at = end
                    continue
            length, marker, version, vrf, command = HEADER.unpack_from(data, at)
            if (marker, version) != (zapi.MARKER, zapi.VERSION) or length < HEADER.size:
                raise FramingError(f"a header with length {length}, marker {marker} and version {version}")
            if end > size:
                break
            if self.dialect and command in (self.dialect.route_add, self.dialect.route_delete):
                if vrf == zapi.DEFAULT_VRF:
                    self._decode_route(self.dialect, command, data[at:end], received)
            else:
                received.others.append(Message(command, vrf, data[at + HEADER.size : end]))
            at = end
        self._rest = data[at:]
        return received

    def _decode_route(self, dialect: Dialect, command: int, message: bytes, received: Received) -> None:
        """Add a route to what was received, and make its message the template for others like it."""
        body, fec, route = message[HEADER.size :], None, None
        try:
            fec, prefix_end = zapi.decode_prefix(body)
            if fec is not None:
                route = zapi.decode_route(dialect, body, prefix_end) if command == dialect.route_add else None
                if len(self._templates) >= _MAX_TEMPLATES:
                    self._templates.clear()
                self._templates[message[:_PREFIX_AT] + body[prefix_end:]] = _template(fec, route)
        except MalformedError as error:
            self._on_malformed(error)
        if fec is not None:
            received.fecs.append(fec)
            received.routes.append(route)


def _template(fec: int, route: Route | None) -> _Template:
    address, length = fecs.address(fec), fecs.length(fec)
    return _Template(fec ^ int.from_bytes(address), -length % 8, 8 * len(address) - length, route)
