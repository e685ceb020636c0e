"""The peers of ldp-labels: the start and end of their sessions, and a fair share of the work for each."""

import logging
from collections.abc import Iterable, Iterator
from itertools import chain
from math import inf

from ldp.codec.codes import DecodeError, Status
from ldp.labels.allocator import REST_SECONDS
from ldp.labels.backlog import SLICE
from ldp.labels.holders import Holders, expiry_seconds
from ldp.labels.label_session import LabelSession
from ldp.labels.learned import LearnedBindings
from ldp.labels.lib import Lib
from ldp.labels.local import LocalBindings
from ldp.labels.pseudowires.signaller import Signaller
from ldp.labels.receiver import Receiver
from ldp.labels.restart import Restart
from ldp.labels.routes import Routes
from ldp.labels_api import PeerTotals
from ldp.session_api import (
    AboutSession,
    Close,
    Congested,
    Consumed,
    Received,
    Released,
    Session,
    SessionDown,
    Synchronised,
    ToLabels,
)

log = logging.getLogger(__name__)


class Peers:
    """Holds every peer that has a session or stale bindings, and serves those with work in rotation."""

    def __init__(self, lib: Lib, routes: Routes, local: LocalBindings, restart: Restart) -> None:
        self.deadline = inf  # The earliest of the peers' timers.
        self._lib, self._routes, self._local, self._restart = lib, routes, local, restart
        self._learned: dict[str, LearnedBindings] = {}
        self._sessions: dict[str, LabelSession] = {}
        self._receivers: dict[str, Receiver] = {}
        self._by_id: dict[int, LabelSession] = {}
        self._scheduled: dict[str, None] = {}  # Peers with work, messages or totals waiting, in order.
        self._addresses: frozenset[bytes] = frozenset()  # Ours.
        self._messages: list[AboutSession] = []
        self.sessions_ended = 0
        self.holders = Holders(local.allocator)
        self.pseudowires = Signaller(lib, local, self._schedule)

    def sessions(self) -> Iterable[LabelSession]:
        return self._sessions.values()

    @property
    def busy(self) -> bool:
        return bool(self._scheduled)

    @property
    def reuse_after_seconds(self) -> float:
        """How long a freed label must stay unused, for the sake of the sessions with graceful restart."""
        return max((session.reuse_after_seconds for session in self.sessions()), default=0)

    def labels_held(self) -> Iterator[Iterable[int]]:
        yield self.pseudowires.held()
        yield from self.holders.held()
        yield from (session.advertiser.held() for session in self.sessions())

    def restore(self, learned: dict[str, LearnedBindings]) -> None:
        """Start with the peers of a checkpoint."""
        self._learned = learned

    def configure(self) -> None:
        for name, learned in list(self._learned.items()):
            if name in self._sessions:
                self._sessions[name].configure()
            elif self._restart.may_keep(learned):
                learned.configure()
            else:
                self._remove(name)
                continue
            learned.publish()
            self._schedule(name)

    def announce_addresses(self, addresses: frozenset[bytes]) -> None:
        self._addresses = addresses
        for session in self.sessions():
            session.announce_addresses(addresses)
        self.schedule_sessions()
        self._publish_addresses()

    # Sessions.

    def receive(self, message: ToLabels) -> None:
        session = self._by_id.get(message.id)
        match message:
            case Session():
                self._describe(session or self._start(message), message)
            case Received() if session:
                if not (session.heard or session.description.kept_labels):  # lsrd speaks once it has dropped them.
                    self.holders.release(session.name, self._lib.clock() + REST_SECONDS)
                session.heard = True
                self._receivers[session.name].inbox.add(message.data)
                self._schedule(session.name)
            case Congested() if session:
                session.congested = message.congested
                self._schedule(session.name)
            case SessionDown() if session:
                self._end(session, graceful=message.graceful)
            case Released() if str(message.peer) not in self._sessions:
                # Its forwarding may hang while it says Shutdown. Its watchdog is not known here, so the default counts.
                self.holders.release(str(message.peer), self._lib.clock() + expiry_seconds())

    def end_all_sessions(self) -> None:
        """End them as a restart of this router does, and drop the messages for them."""
        for session in list(self.sessions()):
            self._end(session, graceful=True, restarting=True)
        self._messages.clear()

    def drop_all(self, reason: str) -> None:
        """End every session for good, and forget all that the peers have told us."""
        for session in list(self.sessions()):
            self._close(session, Status.SHUTDOWN, reason)
        for name in list(self._learned):
            self._remove(name)

    def _start(self, description: Session) -> LabelSession:
        name = str(description.peer)
        if name in self._sessions:
            self._end(self._sessions[name], graceful=True)
        if name in self._learned:
            self._restart.session_returned(self._learned[name], description)
        else:
            self._learned[name] = LearnedBindings(self._lib, name)
        self.holders.session_started(name, description.keeps_seconds)
        session = LabelSession(self._lib, self._routes, self._local, self._learned[name], description)
        self._sessions[name] = self._by_id[description.id] = session
        self._receivers[name] = Receiver(self._lib, self._local, session, self.pseudowires)
        return session

    def _describe(self, session: LabelSession, description: Session) -> None:
        session.description = description
        session.configure()
        self.pseudowires.session_described(session)
        session.announce_addresses(self._addresses)
        self._publish_addresses()
        self._schedule(session.name)

    def _close(self, session: LabelSession, status: Status, reason: str, message_id: int = 0, kind: int = 0) -> None:
        """Have ldp-wire send a fatal Notification, and end the session."""
        self._messages.append(Close(session.description.id, status, reason, message_id, kind))
        self._end(session, graceful=False)

    def _end(self, session: LabelSession, graceful: bool, restarting: bool = False) -> None:
        name = session.name
        del self._by_id[session.description.id], self._sessions[name], self._receivers[name]
        held = chain(session.advertiser.held(), self.pseudowires.held_by(name))
        self.holders.session_ended(name, held, self._lib.bindings.claimed.value, self._lib.clock())
        self.sessions_ended += 1
        session.advertiser.close()
        self._lib.agent.upstream.delete(name)
        self._publish_addresses()
        kept = graceful and self._restart.session_lost(session.learned, session.description, restarting)
        self.pseudowires.session_lost(name, session.learned.stale_until)
        if kept:
            self._schedule(name)
        else:
            self._remove(name)

    def _remove(self, name: str) -> None:
        self._learned.pop(name).close()
        self.pseudowires.remove_peer(name)
        self._scheduled.pop(name, None)
        self._lib.agent.totals.delete(name)

    def _publish_addresses(self) -> None:
        known = {session.addresses for session in self.sessions()}
        self._lib.agent.addresses.replace({address: True for addresses in known for address in addresses})

    # The work.

    def schedule_sessions(self) -> None:
        self._scheduled.update(dict.fromkeys(self._sessions))

    def _schedule(self, name: str) -> None:
        self._scheduled[name] = None

    def advance(self, now: float) -> None:
        """Run the timers that are due."""
        if now < self.deadline:
            return
        self.deadline = inf
        for name, learned in list(self._learned.items()):
            self._schedule(name)
            if name in self._sessions and (reason := self._sessions[name].advance(now)):
                self._close(self._sessions[name], Status.SHUTDOWN, reason)
            elif learned.stale_until <= now:
                log.info("the recovery of %s has ended; dropping %d stale bindings", name, len(learned.stale))
                if name in self._sessions:
                    learned.drop_stale()
                else:
                    self._remove(name)

    def serve(self) -> list[AboutSession]:
        """Do about one slice of the scheduled work, and return the messages for ldp-wire."""
        budget = SLICE
        for name in list(self._scheduled):
            if budget <= 0:
                break
            del self._scheduled[name]
            budget -= self._serve_peer(name)
        messages, self._messages = self._messages, []
        return messages

    def _serve_peer(self, name: str) -> int:
        """Do one slice of a peer's work, and return how many FECs that took."""
        learned, session, receiver = self._learned[name], self._sessions.get(name), self._receivers.get(name)
        done = learned.work() if learned.backlog else 0
        if session and receiver and receiver.inbox:
            if not self._read(session, receiver):
                return done
            done += min(receiver.inbox.spent, SLICE)
        if session:
            done += session.work() if session.busy else 0
            if send := session.outbox.take():
                self._messages.append(send)
            if session.upstream.changed:
                self._lib.agent.upstream.update({name: session.upstream.row()})
        learned.publish()
        self._lib.agent.totals.set(name, _totals(learned, session))
        self.deadline = min(self.deadline, learned.stale_until, session.deadline if session else inf)
        if learned.backlog or (receiver and receiver.inbox) or (session and session.busy):
            self._schedule(name)
        return done

    def _read(self, session: LabelSession, receiver: Receiver) -> bool:
        """Process one batch of what the peer has sent. False if that has ended the session."""
        session_id, was_synchronised = session.description.id, session.synchronised
        try:
            size = receiver.read()
        except DecodeError as error:
            self._close(session, error.status, str(error), error.message_id, error.message_type)
            return False
        if size:
            self._messages.append(Consumed(session_id, size))
        if session.synchronised and not was_synchronised:
            self._messages.append(Synchronised(session_id))
        return True


def _totals(learned: LearnedBindings, session: LabelSession | None) -> PeerTotals:
    return PeerTotals(
        accepted=len(learned.accepted),
        filtered=len(learned.filtered),
        stale=len(learned.stale),
        refused=learned.refused,
        advertised=len(session.advertiser.sent) if session else 0,
        unreleased=len(session.advertiser.withdrawn) if session else 0,
        requests_sent=len(session.requester or ()) if session else 0,
        requests_received=len(session.advertiser.pending) if session else 0,
        end_of_lib=session.synchronised if session else False,
    )
