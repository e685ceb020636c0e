"""Which echo requests are answered, and how fast."""

import asyncio
import logging
import time
from collections import Counter
from ipaddress import ip_address

from forwarding.addresses import may_be_peer
from forwarding.label_stack import Label
from forwarding.oam import codec, packet
from forwarding.oam.api import ResponderConfig
from forwarding.oam.capture import Frame, RequestCapture
from forwarding.oam.codec import Flags, MessageType, ReplyMode
from forwarding.oam.initiator import Initiator
from forwarding.oam.procedure import Procedure
from forwarding.oam.router import Router
from forwarding.oam.sockets import Datagram, Sockets
from ipc import fec as fecs
from ipc.calls import LinkDownError

log = logging.getLogger(__name__)

COUNTERS = ("requests", "replies", "rate-limited", "filtered", "no-reply-wanted", "failed")
_LOOKUP_RATE = 1000  # label lookups a second, for requests that may only be in transit
_BATCH_SIZE, _PAUSE_SECONDS = 256, 0.02  # under a flood, the kernel drops what comes during the pauses
_DSCP_NETWORK_CONTROL = 48


class _UnansweredError(Exception):
    """A request gets no reply. The argument names the counter for the reason."""


def _reply_ttl(asked: int | None, labels: tuple[Label, ...]) -> int:
    """The TTL of a reply: what the TTL TLV asks for, less the hops that the request had left (RFC 7394 section 4.2)."""
    if asked is None:
        return 255
    return asked - max(labels[0].ttl - 1, 0) if labels else asked


class TokenBucket:
    """Allows `rate` events a second, and a burst of as many."""

    def __init__(self) -> None:
        self._used = self._at = 0.0

    def take(self, rate: float, now: float) -> bool:
        self._used, self._at = max(0, min(self._used, rate) - (now - self._at) * rate), now
        allowed = self._used + 1 <= rate
        self._used += allowed
        return allowed


class Responder:
    """Filters and rate-limits echo requests, has `Procedure` answer the rest, and counts each outcome."""

    def __init__(self, router: Router) -> None:
        self.config = ResponderConfig()
        self.counters = Counter(dict.fromkeys(COUNTERS, 0))
        self._router = router
        self._lookups, self._replies = TokenBucket(), TokenBucket()

    async def serve(self, capture: RequestCapture, sockets: Sockets, initiator: Initiator) -> None:
        while True:
            for _ in range(_BATCH_SIZE):
                frame = await capture.receive()
                try:
                    if reply := await self.answer(frame, time.monotonic(), time.time_ns()):
                        if reply.pseudowire:
                            await initiator.send_in_channel(reply)
                        else:
                            sockets.send_reply(reply)
                        self.counters["replies"] += 1
                except (LinkDownError, OSError) as error:
                    log.debug("an echo request goes unanswered: %s", error)
                    self.counters["failed"] += 1
            self.counters["rate-limited"] += capture.take_drop_count()
            await asyncio.sleep(_PAUSE_SECONDS)

    async def answer(self, frame: Frame, now: float, now_ns: int) -> Datagram | None:
        """The reply to a frame, if it gets one. `now` is monotonic; `now_ns` is the time of day."""
        try:
            return await self._admit_and_reply(frame, now, now_ns)
        except _UnansweredError as error:
            self.counters[error.args[0]] += 1
            return None

    async def _admit_and_reply(self, frame: Frame, now: float, now_ns: int) -> Datagram | None:
        request = packet.decode(frame.ethertype, frame.data, frame.has_checksum)
        if request is None:
            return None
        if frame.ifindex not in self._router.mpls_mtus or not self._is_source_allowed(request):
            raise _UnansweredError("filtered")
        # Requests that surely end here skip the limit on lookups, so that those in transit cannot crowd them out.
        ends_here = not request.labels or request.labels[0].ttl <= 1
        if not ends_here and not self._lookups.take(max(_LOOKUP_RATE, self.config.rate), now):
            raise _UnansweredError("rate-limited")
        procedure = Procedure(self._router, frame.ifindex, request)
        if not ends_here and not await procedure.follow_labels():
            return None
        self.counters["requests"] += 1
        if not self._replies.take(self.config.rate, now):
            raise _UnansweredError("rate-limited")
        if ends_here:
            await procedure.follow_labels()
        return await self._build_reply(procedure, frame.ifindex, request, now_ns)

    async def _build_reply(self, procedure: Procedure, ifindex: int, request: packet.Packet, now_ns: int) -> Datagram:
        size = len(request.source)
        try:
            echo, malformed = codec.decode(request.payload, size == 16), False
        except codec.MalformedError as error:
            log.debug("a malformed echo request from %s: %s", ip_address(request.source), error)
            if error.header is None:
                raise _UnansweredError("failed") from None
            echo, malformed = error.header, True
        if echo.type != MessageType.REQUEST:
            raise _UnansweredError("failed")
        ttl_unexpired = echo.flags & Flags.ONLY_IF_TTL_EXPIRED and request.labels and request.labels[0].ttl > 1
        ttl = _reply_ttl(echo.reply_ttl, request.labels)
        if ttl_unexpired or echo.reply_mode == ReplyMode.NONE or ttl <= 0:
            raise _UnansweredError("no-reply-wanted")
        pseudowire = procedure.pseudowire if echo.reply_mode == ReplyMode.CONTROL_CHANNEL else None
        if echo.reply_mode == ReplyMode.CONTROL_CHANNEL and not pseudowire:  # section 4.5 rules out any other way
            raise _UnansweredError("failed")
        malformed |= echo.reply_mode not in list(ReplyMode)
        reply = await procedure.reply(echo, malformed, now_ns)
        return Datagram(
            source=self._router.source(ifindex, size),
            destination=request.source,
            port=request.source_port,
            payload=reply.encode(size == 16),
            tos=_DSCP_NETWORK_CONTROL << 2 if echo.reply_tos is None else echo.reply_tos,
            ttl=ttl,
            router_alert=echo.reply_mode == ReplyMode.UDP_ROUTER_ALERT,
            pseudowire=pseudowire.config.key if pseudowire else None,
        )

    def _is_source_allowed(self, request: packet.Packet) -> bool:
        source = request.source
        if not may_be_peer(source) or not request.source_port:
            return False
        lengths = {fecs.length(prefix) for prefix in self.config.sources}
        covering = (fecs.make(source, length) for length in lengths if length <= 8 * len(source))
        return not self.config.sources or any(prefix in self.config.sources for prefix in covering)
