"""The hellos that we send, and the adjacencies that form from those received (RFC 5036 sections 2.4 and 3.5.2)."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

from ldp.api import AdjacencyCounters, AdjacencyKey, AdjacencyState
from ldp.codec.hello import Hello
from ldp.wire.context import Context
from ldp.wire.plan import HelloPlan
from ldp.wire.timers import Timer

DEFAULT_LINK_HOLD, DEFAULT_TARGETED_HOLD = 15, 45
RETRY_SECONDS = 1
MAX_UINT32 = 0xFFFF_FFFF  # Message IDs and sequence numbers wrap here.
_EXTRA_HELLO_GAP = 0.2  # So that routers on one LAN cannot trigger each other's extra hellos without end.


class HelloChannel:
    """Sends the hellos of one interface and IP version, or to one target, and holds the adjacencies there.

    `report` is told why they cannot be sent, and None once they can. `renegotiate` is given each adjacency when the G
    flag changes, which one peer's settings can do to a whole link.
    """

    def __init__(
        self,
        context: Context,
        plan: HelloPlan,
        sequence_number: int,
        report: Callable[[str | None], None],
        renegotiate: Callable[[Adjacency], None],
    ) -> None:
        self.plan = plan
        self.sequence_number = sequence_number
        self.adjacencies: dict[str, Adjacency] = {}
        self.timer = Timer(context.clock, self._send)
        self.offered_gtsm = False  # In the latest hello.
        self._context = context
        self._report, self._renegotiate = report, renegotiate
        self._message_id = 0
        self._next_extra_hello_at = float("-inf")

    def delay_first_hello(self) -> None:
        """Send no hello until a peer's has arrived, or for one interval."""
        with suppress(OSError):  # Sending tries again, and reports.
            self._context.network.open_path(self.plan.path)
        self.timer.start(self.plan.interval)

    def send_soon(self) -> None:
        """Send an extra hello, at once unless another has only just gone."""
        wait = self._next_extra_hello_at - self._context.clock.now()
        if wait > 0:
            self.timer.expire_within(wait)
        else:
            self._send()

    def send_later(self) -> None:
        """Like `send_soon`, but never before this call has returned."""
        self.timer.expire_within(max(self._next_extra_hello_at - self._context.clock.now(), 0))

    def _send(self) -> None:
        context, plan, hello = self._context, self.plan, self._hello()
        self._message_id = (self._message_id + 1) & MAX_UINT32
        self._next_extra_hello_at = context.clock.now() + _EXTRA_HELLO_GAP
        try:
            context.network.open_path(plan.path)
            context.network.send_hello(plan.path, hello.encode(self._message_id))
        except OSError as error:
            self._report(f"cannot send from {plan.path.source}: {error.strerror}")
            self.timer.start(RETRY_SECONDS)
            return
        self._report(None)
        # The peer holds us for the negotiated time, which may be shorter than the one we propose.
        holdtime = min((adjacency.holdtime for adjacency in self.adjacencies.values()), default=plan.holdtime)
        self.timer.start(min(plan.interval, holdtime / 3))
        if hello.gtsm != self.offered_gtsm:
            self.offered_gtsm = hello.gtsm
            for adjacency in list(self.adjacencies.values()):
                self._renegotiate(adjacency)

    def _hello(self) -> Hello:
        context, plan, config = self._context, self.plan, self._context.config
        assert context.local
        peers = [adjacency.hello.sender for adjacency in self.adjacencies.values()]
        settings = [config.peer(peer) for peer in peers] or [config.peer_defaults]
        preference = min(map(context.preference, peers), default=context.preference(None))
        multihop = any(adjacency.multihop for adjacency in self.adjacencies.values())
        gtsm = not multihop and all(peer.gtsm is not False for peer in settings)
        return Hello(
            context.local,
            plan.holdtime,
            targeted=not plan.interface,
            request_targeted=not plan.interface and plan.configured,
            # IPv6 has GTSM without asking (RFC 7552 section 9).
            gtsm=bool(plan.interface) and plan.version == 4 and gtsm,
            transport_address=plan.transport_address,
            sequence_number=self.sequence_number,
            preference=preference if context.dual_stack else None,
            cisco_encoding=config.cisco_dual_stack,
        )


class Adjacency:
    """One hello adjacency: the latest hello from one source, and its hold timer."""

    def __init__(
        self, context: Context, channel: HelloChannel, address: str, hello: Hello, expired: Callable[[Adjacency], None]
    ) -> None:
        self.key = AdjacencyKey(channel.plan.interface, address)
        self.channel = channel
        self.hello = hello  # The latest.
        self.multihop = False  # The session cannot take this link, so our hellos there must not offer GTSM.
        self.timer = Timer(context.clock, lambda: expired(self))
        self._clock = context.clock
        self.clear_statistics()

    def __str__(self) -> str:
        interface, address = self.key
        return f"{address} on {interface}" if interface else f"{address} (targeted)"

    @property
    def transport_address(self) -> str:
        return self.hello.transport_address or self.key.address

    @property
    def peer_holdtime(self) -> int:
        return self.hello.hold_seconds or (DEFAULT_LINK_HOLD if self.key.interface else DEFAULT_TARGETED_HOLD)

    @property
    def holdtime(self) -> int:
        return min(self.peer_holdtime, self.channel.plan.holdtime)

    def clear_statistics(self) -> None:
        self.received = self.dropped = 0
        self.counted_since = self._clock.wall_ns()

    def refresh(self) -> None:
        """Count a hello, and restart the hold timer."""
        self.received += 1
        self.timer.start(self.holdtime)

    def state(self) -> AdjacencyState:
        return AdjacencyState(
            peer=self.hello.sender,
            local_address=self.channel.plan.path.source,
            configured=self.channel.plan.configured,
            peer_holdtime=self.peer_holdtime,
            holdtime=self.holdtime,
            counted_since=self.counted_since,
        )

    def counters(self) -> AdjacencyCounters:
        return AdjacencyCounters(self.received, self.dropped, self.timer.remaining, self.channel.timer.remaining)
