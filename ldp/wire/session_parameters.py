"""What we propose to a peer, and what a change of that proposal means for a session that is under way."""

from typing import NamedTuple

from ldp.api import Negotiated, State
from ldp.codec.codes import Capability, Status
from ldp.codec.framing import LdpId
from ldp.codec.initialization import FtSession, Initialization
from ldp.wire.context import Context
from ldp.wire.session import FIXED_CAPABILITIES, Session


def propose(context: Context, peer: LdpId, resuming: bool = False, withholding: bool = False) -> Initialization:
    """Our Initialization message for a peer.

    `resuming`: we lost contact with this peer and have kept our state for it, though we did not restart.
    `withholding`: it must not use our labels, so a Recovery Time of 0 tells it to drop those that it has kept.
    """
    config, settings = context.config, context.config.peer(peer)
    restart = None
    if settings.restart:
        preserved = max((context.preserved_until or 0) - context.clock.now(), 0)
        recovery = settings.recovery_seconds if resuming else min(preserved, settings.recovery_seconds)
        restart = FtSession(settings.reconnect_seconds * 1000, 0 if withholding else int(recovery * 1000))
    elif settings.helper:
        restart = FtSession(0, 0)
    return Initialization(
        peer,
        settings.keepalive_holdtime,
        on_demand=config.on_demand.admits(peer.lsr_id),
        capabilities=config.capabilities | {Capability.DYNAMIC_ANNOUNCEMENT},
        restart=restart,
    )


class Renegotiation(NamedTuple):
    """What a changed proposal requires of a session."""

    reset: str | None = None  # Why the session must start again.
    announce: frozenset[Capability] | None = None  # Or the capabilities to announce within it.


def renegotiate(sent: Initialization, wanted: Initialization, negotiated: Negotiated) -> Renegotiation:
    """Compare two proposals. A session is reset only if negotiating it again would come out differently."""
    if min(wanted.keepalive_seconds, negotiated.peer_holdtime) != negotiated.holdtime:
        return Renegotiation("the session hold time was changed")
    if (wanted.on_demand and negotiated.peer_on_demand) != negotiated.on_demand:
        return Renegotiation("the label advertisement mode was changed")
    reconnect_times = [each.restart and each.restart.reconnect_ms for each in (sent, wanted)]
    if negotiated.peer_restart and reconnect_times[0] != reconnect_times[1]:
        return Renegotiation("graceful restart was changed")
    changed = sent.capabilities ^ wanted.capabilities
    announceable: frozenset[Capability] = frozenset()
    if Capability.DYNAMIC_ANNOUNCEMENT in negotiated.peer_capabilities:
        announceable = changed - FIXED_CAPABILITIES
    if (changed - announceable) & negotiated.peer_capabilities:
        return Renegotiation("a capability was changed that cannot be announced within this session")
    return Renegotiation(announce=sent.capabilities ^ announceable if announceable else None)


def follow_configuration(context: Context, session: Session) -> None:
    """Apply the present settings to a session, within it if that is possible and else by a reset."""
    session.set_keepalive_interval(context.config.peer(session.peer).keepalive_interval)
    if session.state is not State.OPERATIONAL or not session.negotiated:
        return
    wanted = propose(context, session.peer)
    change = renegotiate(session.proposal, wanted, session.negotiated)
    if change.reset:
        # If both ends keep their labels meanwhile, the reset costs no packet.
        restarts = (session.negotiated.peer_restart, session.proposal.restart, wanted.restart)
        hitless = all(restart and restart.reconnect_ms for restart in restarts)
        session.close(None if hitless else Status.SHUTDOWN, change.reset)
    elif change.announce is not None:
        session.announce(change.announce)
