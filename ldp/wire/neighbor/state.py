"""A neighbor as the agent sees it: its row of state, and its counters."""

from ldp.api import PeerCounters, PeerState, Reason, State
from ldp.wire.context import Context
from ldp.wire.neighbor.neighbor import Neighbor
from ldp.wire.neighbor.transport import Transport


def peer_state(context: Context, neighbor: Neighbor) -> PeerState:
    session, transport, history, key = neighbor.session, _best_transport(neighbor), neighbor.history, neighbor.keys.key
    reason, detail = _down_reason(context, neighbor, transport)
    return PeerState(
        present=neighbor.present,
        state=session.state if session else State.NON_EXISTENT,
        reason=reason,
        detail=detail,
        active=transport.active if transport else None,
        transport_address=transport.remote if transport else None,
        local_on_demand=context.config.on_demand.admits(neighbor.peer.lsr_id),
        endpoints=session.connection.endpoints if session else None,
        negotiated=session.negotiated if session else None,
        signed=bool(session and session.connection.key),
        key_id=key.id if key else None,
        minimum_ttl=neighbor.gtsm.applied or None,
        flaps=history.flaps,
        last_down=history.last_down,
        last_error_sent=history.last_error_sent,
        last_error_received=history.last_error_received,
        counted_since=history.since,
        labels_withheld=neighbor.labels_withheld,
    )


def peer_counters(context: Context, neighbor: Neighbor) -> PeerCounters:
    session, transport = neighbor.session, _best_transport(neighbor)
    return PeerCounters(
        neighbor.history.sent,
        neighbor.history.received,
        up_seconds=context.clock.now() - neighbor.relay.up_at if neighbor.relay else None,
        hold_remaining=session.hold_timer.remaining if session else None,
        next_keepalive=session.keepalive_timer.remaining if session else None,
        next_attempt=transport.next_attempt if transport else None,
    )


def _best_transport(neighbor: Neighbor) -> Transport | None:
    """The session's transport, or else the one that is being tried first."""
    return neighbor.transport or next(iter(neighbor.transports.usable()), None)


def _down_reason(context: Context, neighbor: Neighbor, transport: Transport | None) -> tuple[Reason | None, str]:
    if neighbor.relay:
        return None, ""
    if neighbor.session:
        return Reason.INITIALIZING, "connected, and waiting for the peer's Initialization or KeepAlive message"
    if blocked := neighbor.blocking_reason():
        return blocked
    if transport:
        return transport.status
    return Reason.NO_PREFERRED_ADJACENCY, f"waiting for an IPv{context.preference(neighbor.peer)} hello"
