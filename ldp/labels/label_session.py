"""The distribution of addresses and labels over one session."""

from math import inf

from ldp.codec.addresses import address_version
from ldp.codec.codes import MessageType, Status
from ldp.codec.labels import LabelMessage, Wildcard
from ldp.codec.notification import Notification
from ldp.labels.advertiser import Advertiser
from ldp.labels.backlog import Backlog
from ldp.labels.learned import LearnedBindings
from ldp.labels.lib import Lib
from ldp.labels.local import LocalBindings
from ldp.labels.outbox import Outbox
from ldp.labels.requester import Requester
from ldp.labels.routes import Routes
from ldp.labels.upstream import Upstream
from ldp.labels.withdrawn import RELEASE_SECONDS
from ldp.session_api import MAX_RESTART_SECONDS, Session

MAX_OVERDUE = 100_000  # Withdrawn labels that a peer may fail to release, while the pool has others.


class LabelSession:
    """Joins one session's advertiser, requester and upstream-assigned labels, and sends its End-of-LIB."""

    def __init__(
        self, lib: Lib, routes: Routes, local: LocalBindings, learned: LearnedBindings, session: Session
    ) -> None:
        self._lib, self._routes, self._local = lib, routes, local
        self.description, self.learned = session, learned
        self.name = learned.name
        self.outbox = Outbox(session)
        self.advertiser = Advertiser(lib, routes, local, session, self.outbox)
        self.requester = Requester(lib, routes, learned, self.outbox) if session.on_demand else None
        self.upstream = Upstream(self.outbox, self._may_assign_upstream, self._has_requested)
        self.backlog = Backlog(lib.index, self._all_fecs)
        self.congested = False
        self.heard = False  # Whether the peer has sent any address or label.
        self.addresses: frozenset[bytes] = frozenset()  # Ours, as the peer knows them.
        self._families: frozenset[int] = frozenset()
        self._end_of_lib_to_send: set[int] = set()
        self._end_of_lib_received: set[int] = set()
        self._max_bindings = 0
        learned.refused, learned.has_session = 0, True

    @property
    def reuse_after_seconds(self) -> float:
        """How long a released label must not be advertised again (RFC 3478 section 3.3)."""
        theirs, session = self.description.peer_restart, self.description
        if theirs is None:
            return 0
        ours = session.reconnect_seconds + session.recovery_seconds if session.restart else 0
        return max(min((theirs.reconnect_ms + theirs.recovery_ms) / 1000, MAX_RESTART_SECONDS), ours)

    @property
    def synchronised(self) -> bool:
        """Whether the peer has sent End-of-LIB for every family of the session."""
        return bool(self._families) and self._families <= self._end_of_lib_received

    def configure(self) -> None:
        """Follow the configuration and `description`."""
        session, learned = self.description, self.learned
        families = session.families.intersection(self._lib.config.families)
        if not session.on_demand:
            self._end_of_lib_to_send |= families - self._families
        self._families = families
        learned.families, learned.interfaces = session.families, frozenset(ifindex for ifindex, _ in session.links)
        accept_changed = learned.configure()
        advertise_changed = self.advertiser.configure(families, session.withhold_labels)
        if advertise_changed or (accept_changed and self.requester is not None):
            self.backlog.add_all()
        limit = self._lib.config.peer(learned.name).max_bindings
        if limit > self._max_bindings and learned.refused and session.typed_wildcard and not session.on_demand:
            for version in sorted(families):
                self.outbox.message(LabelMessage(MessageType.LABEL_REQUEST, Wildcard(version)))
        self._max_bindings = limit
        learned.enforce_limit(self.outbox)

    def announce_addresses(self, addresses: frozenset[bytes]) -> None:
        """Send the Address and Address Withdraw messages that leave the peer with these addresses."""
        wanted = frozenset(address for address in addresses if address_version(address) in self._families)
        self.outbox.addresses(MessageType.ADDRESS, wanted - self.addresses)
        self.outbox.addresses(MessageType.ADDRESS_WITHDRAW, self.addresses - wanted)
        self.addresses = wanted

    @property
    def follows_routes(self) -> bool:
        """Whether a change of route can matter although our label stays the same."""
        return self.requester is not None or bool(self.advertiser.pending or self.upstream.advertised)

    @property
    def busy(self) -> bool:
        return not self.congested and bool(self.backlog or self.advertiser.replaying or self._end_of_lib_to_send)

    def work(self) -> int:
        """Do one slice of what is waiting, and return how many FECs that was."""
        done = 0
        if self.backlog:
            fecs = self.backlog.take()
            self.advertiser.update(fecs)
            self.upstream.update(fecs)
            if self.requester is not None:
                self.requester.update(fecs)
            done = len(fecs)
        elif self.advertiser.replaying:
            done = self.advertiser.replay()
        if not (self.backlog or self.advertiser.replaying or self._local.backlog):
            for version in sorted(self._end_of_lib_to_send & self._families) if self.description.end_of_lib else ():
                self.outbox.notify(Notification(Status.END_OF_LIB, fec=Wildcard(version).encode()))
            self._end_of_lib_to_send.clear()
        return done

    @property
    def deadline(self) -> float:
        return min(self.advertiser.withdrawn.deadline, inf if self.requester is None else self.requester.deadline)

    def advance(self, now: float) -> str | None:
        """Run the timers, and return why the session must end, if it must.

        Only its end frees the labels that the peer does not release.
        """
        if self.requester is not None:
            self.backlog.add(self.requester.due(now))
        overdue = self.advertiser.withdrawn.count_overdue(now)
        if overdue > (0 if self._local.starved else MAX_OVERDUE):
            return f"the peer has not released {overdue} labels that were withdrawn {RELEASE_SECONDS} s ago or more"
        return None

    def wildcard_requested(self, version: int, request_id: int) -> None:
        self.advertiser.receive_wildcard_request(version, request_id)
        self._end_of_lib_to_send.add(version)  # RFC 5919 section 5.3

    def end_of_lib_received(self, version: int) -> None:
        self._end_of_lib_received.add(version)
        self.learned.drop_stale(None if self.synchronised else version)  # RFC 5919 section 5.2

    def _has_requested(self, fec: int) -> bool:
        return self.requester is not None and self.requester.awaits(fec)

    def _may_assign_upstream(self, fec: int) -> bool:
        role = self._routes.role_of(fec)
        return (role.is_fec or not role.known) and self.advertiser.permits(fec)

    def _all_fecs(self) -> list[int]:
        """Every FEC about which this session may have something to send."""
        columns = [self._lib.local, self.advertiser.sent, self.advertiser.declined]
        others = self.advertiser.pending.keys() | self.upstream.advertised.keys()
        if self.requester is not None:
            columns += [self._lib.rib.routes, self.learned.accepted, self.learned.filtered]
            others |= self.requester.fecs()
        fecs = self._lib.private.fecs(columns)
        return fecs + list(others.difference(fecs)) if others else fecs
