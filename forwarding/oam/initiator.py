"""Sending an echo request to its first hop, and matching the reply (RFC 8029 section 4.6)."""

import asyncio
import errno
import time
from collections.abc import Sequence

from msgspec.structs import replace

from forwarding.addresses import address_text
from forwarding.api import IMPLICIT_NULL, IPV4_EXPLICIT_NULL, IPV6_EXPLICIT_NULL
from forwarding.api.inspection import Downstream
from forwarding.label_stack import Label
from forwarding.oam import codec
from forwarding.oam.api import Probing, Reply, Target
from forwarding.oam.codec import Echo, MessageType, ReplyMode, TargetFec
from forwarding.oam.packet import Packet
from forwarding.oam.paths import ProbeError, ProbePath, find_paths
from forwarding.oam.router import Router
from forwarding.oam.sockets import Datagram, Sockets
from ipc.calls import LinkDownError

_NEIGHBOR_POLL_SECONDS = 0.02


class Initiator:
    """Sends the requests of all runs and monitors, and hands each reply to the request that waits for it."""

    def __init__(self, router: Router, sockets: Sockets) -> None:
        self._router, self._sockets = router, sockets
        # By sender's handle and sequence number: the reply, and when it arrived.
        self._waiting: dict[tuple[int, int], asyncio.Future[tuple[Datagram, Echo, float]]] = {}
        sockets.on_reply = self._receive

    def _receive(self, datagram: Datagram) -> None:
        now = asyncio.get_running_loop().time()
        try:
            echo: Echo | None = codec.decode(datagram.payload, len(datagram.source) == 16)
        except codec.MalformedError as error:
            echo = error.header  # the return code is still worth having
        if echo and echo.type == MessageType.REPLY:
            waiter = self._waiting.get((echo.handle, echo.sequence))
            if waiter and not waiter.done():
                waiter.set_result((datagram, echo, now - datagram.age))

    async def exchange(self, path: ProbePath, labels: tuple[Label, ...], request: Echo, timeout: float) -> Reply | None:
        """Send a request and return its reply, or None if it asks for none. Raises TimeoutError or OSError."""
        loop = asyncio.get_running_loop()
        mac = await self._resolve_link_address(path.downstream, timeout)
        request = replace(request, sent=codec.to_ntp(time.time_ns()))
        payload = request.encode(len(path.source) == 16)
        packet = Packet(labels, path.source, path.destination, payload, in_channel=path.pseudowire is not None)
        sent_at = loop.time()
        self._sockets.send_request(path.downstream.interface, mac, packet)
        if request.reply_mode == ReplyMode.NONE:
            return None
        key = (request.handle, request.sequence)
        answer = self._waiting[key] = loop.create_future()
        try:
            await asyncio.wait([answer], timeout=timeout)
        finally:
            del self._waiting[key]
        if not answer.done():  # a reply still counts if it was late only because this process was busy
            raise TimeoutError
        datagram, echo, received_at = answer.result()
        round_trip = max(0, received_at - sent_at)  # the kernel's timestamp follows the wall clock, which may be set
        valid = await self._is_egress_of(echo.reverse_fecs)
        return Reply(datagram.source, datagram.destination, datagram.tos >> 2, echo, round_trip, valid)

    async def send_in_channel(self, reply: Datagram) -> None:
        """Send a reply through its pseudowire. Raises OSError or LinkDownError."""
        try:
            path, *_ = await find_paths(self._router, Probing(target=Target(pseudowire=reply.pseudowire)))
        except ProbeError as error:
            raise OSError(errno.ENETUNREACH, str(error)) from None
        mac = await self._resolve_link_address(path.downstream, timeout=0)
        labels, source = tuple(map(Label, path.downstream.labels)), reply.source or bytes(len(reply.destination))
        packet = Packet(labels, source, reply.destination, reply.payload, in_channel=True)
        data = packet.encode_reply(reply.port, reply.ttl, reply.tos)
        self._sockets.send_labelled(path.downstream.interface, mac, data)

    async def _resolve_link_address(self, downstream: Downstream, timeout: float) -> bytes:
        """The next hop's link address. Raises OSError."""
        hop, loop = downstream.hop, asyncio.get_running_loop()
        interface = self._router.host.interfaces.get(hop.ifindex)
        if interface and not (interface.arp and hop.address):
            return (hop.address and self._sockets.neighbor(hop.ifindex, hop.address)) or interface.mac
        if (mac := self._sockets.neighbor(hop.ifindex, hop.address)) is None:
            self._sockets.solicit(downstream.interface, hop.address)
        deadline = loop.time() + timeout
        while mac is None:
            if loop.time() > deadline:
                raise OSError(errno.EHOSTUNREACH, f"the next hop {address_text(hop.address)} has no known link address")
            await asyncio.sleep(_NEIGHBOR_POLL_SECONDS)
            mac = self._sockets.neighbor(hop.ifindex, hop.address)
        return mac

    async def _is_egress_of(self, stack: Sequence[TargetFec]) -> bool:
        """Whether this router is the egress of the reverse path that a reply names (RFC 6426 section 3.4.3)."""
        if not stack or stack[0].prefix is None:
            return False
        try:
            state = await self._router.find_fec(stack[0].prefix)
        except LinkDownError:
            return False
        if stack[0].is_ldp:
            return state.local_label in (IMPLICIT_NULL, IPV4_EXPLICIT_NULL, IPV6_EXPLICIT_NULL)
        return state.ends_here
