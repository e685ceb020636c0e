"""Label distribution as a whole, without I/O.

Tables change and `receive` is called; both only note what has to be done. `step` then does a bounded amount of it, and
returns the messages for ldp-wire.
"""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from math import inf

from forwarding.api import FIRST_LABEL, ONLY, LdpSettings
from ipc.fec_table import Column
from ldp.codec.codes import DecodeError, Status
from ldp.labels.backlog import SLICE
from ldp.labels.checkpoint import Preserved
from ldp.labels.exchange import Exchange
from ldp.labels.learned import Learned
from ldp.labels.lib import Lib
from ldp.labels.local import LocalBindings
from ldp.labels.policy import is_mapped
from ldp.labels.restart import Restart
from ldp.labels.routes import Routes
from ldp.labels_api import PeerTotals
from ldp.session_api import Close, Congested, Consumed, Received, Session, SessionDown, Synchronised, ToLabels, ToWire

log = logging.getLogger(__name__)

_IPV6_LOOPBACK = (1).to_bytes(16)


class Speaker:
    def __init__(self, clock: Callable[[], float], wake: Callable[[], None]) -> None:
        """`wake` asks for a call of `step` soon."""
        lib = self.lib = Lib(clock)
        self._wake = wake
        self._routes = Routes(lib)
        self._local = LocalBindings(lib, self._routes, self._held_by_peers)
        self.restart = Restart(lib, self._local)
        self._peers: dict[str, Learned] = {}  # Those with a session or with stale bindings.
        self._exchanges: dict[str, Exchange] = {}
        self._sessions: dict[int, Exchange] = {}
        self._touched: dict[str, None] = {}  # Peers with work, messages or totals waiting, in turn.
        self._addresses: frozenset[bytes] = frozenset()
        self._messages: list[ToWire] = []
        self._due: set[Callable[[], None]] = set()
        self._timers_at = inf

        for table in (lib.agent.config, lib.agent.prefix_sets):
            table.watch(self._deferred(self._configure))
        for pool in (lib.pool.ranges, lib.pool.static):
            pool.watch(self._deferred(self._local.follow_pool))
        lib.host.interfaces.watch(self._deferred(self._follow_addresses, self._follow_next_hops))
        lib.host.addresses.watch(self._deferred(self._follow_addresses))
        lib.bindings.peers.watch(self._deferred(self._follow_next_hops))
        lib.rib.groups.watch(self._groups_changed)
        lib.rib.table.watch(self._routes_changed)
        lib.bindings.labels.watch(self._labels_changed)

    def start(self, preserved: Preserved | None = None) -> None:
        """Call before the first step, once the configuration, the routes and the pool are known."""
        if preserved:
            self._peers = self.restart.resume(preserved)
            self._local.allocator.continue_after(max(self._local.preserved.values(), default=FIRST_LABEL - 1))
        self._due |= {self._configure, self._local.follow_pool}

    @property
    def binding(self) -> bool:
        """Whether some of our own labels may be out of date."""
        return bool(self._due or self._local.backlog)

    @property
    def busy(self) -> bool:
        return self.binding or bool(self._touched)

    @property
    def deadline(self) -> float:
        return min(self._timers_at, self._local.deadline, self.restart.deadline)

    def receive(self, message: ToLabels) -> None:
        self._catch_up()
        exchange = self._sessions.get(message.id)
        match message:
            case Session():
                self._session_changed(message, exchange)
            case Received() if exchange:
                exchange.inbox.add(message.data)
                self._touch(exchange.learned.name)
            case Congested() if exchange:
                exchange.congested = message.congested
                self._touch(exchange.learned.name)
            case SessionDown() if exchange:
                self._end(exchange, graceful=message.graceful)
        self._wake()

    def wire_lost(self) -> None:
        """ldp-wire has died, and every session with it: to the peers, this router is restarting."""
        self.restart.begin()
        for exchange in list(self._sessions.values()):
            self._end(exchange, graceful=True, restarting=True)
        self._messages.clear()
        self._wake()

    def step(self) -> list[ToWire]:
        self._catch_up()
        self._advance(self.lib.clock())
        if self._local.backlog:
            self._bind(self._local.backlog.take())
        budget = SLICE
        for name in list(self._touched):
            if budget <= 0:
                break
            del self._touched[name]
            budget -= self._serve(name)
        self._publish_settings()
        messages, self._messages = self._messages, []
        return messages

    # What the tables say.

    def _deferred(self, *actions: Callable[[], None]) -> Callable[[object], None]:
        def watcher(_: object) -> None:
            self._due.update(actions)
            self._wake()

        return watcher

    def _catch_up(self) -> None:
        for action in (self._configure, self._local.follow_pool, self._follow_addresses, self._follow_next_hops):
            if action in self._due:
                self._due.remove(action)
                action()

    def _configure(self) -> None:
        self._local.configure()
        self.restart.configure()
        for name, learned in list(self._peers.items()):
            if name in self._exchanges:
                self._exchanges[name].configure()
            elif self.restart.may_keep(learned):
                learned.configure()
            else:
                self._remove(name)
                continue
            learned.publish()
            self._touch(name)
        self._due |= {self._follow_addresses, self._follow_next_hops}

    def _follow_addresses(self) -> None:
        interfaces = self.lib.host.interfaces
        self._addresses = frozenset(
            row.address
            for row in self.lib.host.addresses.values()
            if row.usable and row.ifindex in interfaces and interfaces[row.ifindex].up and _is_reachable(row.address)
        )
        for name, exchange in self._exchanges.items():
            exchange.announce_addresses(self._addresses)
            self._touch(name)
        self._publish_addresses()

    def _follow_next_hops(self) -> None:
        matter = self._ordered or any(exchange.follows_routes for exchange in self._exchanges.values())
        self._local.backlog.add(self._routes.refresh(matter))

    def _groups_changed(self, groups: Iterable[int]) -> None:
        self._local.backlog.add(self._routes.groups_changed(groups))
        self._wake()

    def _routes_changed(self, column: Column, fecs: Sequence[int], old: Sequence[int], new: Sequence[int]) -> None:
        self._local.backlog.add(fecs)  # A.1.6, A.1.7
        self._wake()

    def _labels_changed(self, column: Column, fecs: Sequence[int], old: Sequence[int], new: Sequence[int]) -> None:
        if column is not self.lib.local and self._ordered:  # LMp.19, LWd.5
            self._local.backlog.add(fecs)

    @property
    def _ordered(self) -> bool:
        return any(family.ordered_egress is not None for family in self.lib.config.families.values())

    # What ldp-wire says.

    def _session_changed(self, session: Session, exchange: Exchange | None) -> None:
        name = str(session.peer)
        if exchange is None:
            if name in self._exchanges:
                self._end(self._exchanges[name], graceful=True)
            if name in self._peers:
                self.restart.session_returned(self._peers[name], session)
            else:
                self._peers[name] = Learned(self.lib, name)
            exchange = Exchange(self.lib, self._routes, self._local, self._peers[name], session)
            self._exchanges[name] = self._sessions[session.id] = exchange
        exchange.session = session
        exchange.configure()
        exchange.announce_addresses(self._addresses)
        self._publish_addresses()
        self._touch(name)

    def _read(self, exchange: Exchange) -> bool:
        """False if that has ended the session."""
        session_id, was_synchronised = exchange.session.id, exchange.synchronised
        try:
            size = exchange.read()
        except DecodeError as error:
            self._close(exchange, error.status, str(error), error.message_id, error.message_type)
            return False
        if size:
            self._messages.append(Consumed(session_id, size))
        if exchange.synchronised and not was_synchronised:
            self._messages.append(Synchronised(session_id))
        return True

    def _close(self, exchange: Exchange, status: Status, reason: str, message_id: int = 0, kind: int = 0) -> None:
        self._messages.append(Close(exchange.session.id, status, reason, message_id, kind))
        self._end(exchange, graceful=False)

    def _end(self, exchange: Exchange, graceful: bool, restarting: bool = False) -> None:
        name = exchange.learned.name
        del self._sessions[exchange.session.id], self._exchanges[name]
        rest = exchange.rest_seconds if graceful else 0
        self._local.demand_rest(rest)
        self._local.let_go(set(exchange.advertiser.held()).difference(self.lib.local.values()) if rest else (), rest)
        exchange.advertiser.close()
        self.lib.agent.upstream.delete(name)
        self._publish_addresses()
        if graceful and self.restart.session_lost(exchange.learned, exchange.session, restarting):
            self._touch(name)
        else:
            self._remove(name)

    def _remove(self, name: str) -> None:
        self._peers.pop(name).close()
        self._touched.pop(name, None)
        self.lib.agent.totals.delete(name)

    # The work.

    def _touch(self, name: str) -> None:
        self._touched[name] = None

    def _advance(self, now: float) -> None:
        self.restart.advance(now)
        self._local.advance(now)
        if now < self._timers_at:
            return
        self._timers_at = inf
        for name, learned in list(self._peers.items()):
            self._touch(name)
            if name in self._exchanges and (reason := self._exchanges[name].advance(now)):
                self._close(self._exchanges[name], Status.SHUTDOWN, reason)
            elif learned.stale_until <= now:
                log.info("the recovery of %s has ended; dropping %d stale bindings", name, len(learned.stale))
                if name in self._exchanges:
                    learned.drop_stale()
                else:
                    self._remove(name)

    def _bind(self, fecs: Sequence[int]) -> None:
        if not fecs:
            return
        was_starved = len(self._local.starved)
        changed = self._local.bind(
            fecs, max((exchange.rest_seconds for exchange in self._sessions.values()), default=0)
        )
        for name, exchange in self._exchanges.items():
            if len(self._local.starved) < was_starved:
                exchange.advertiser.announce_resources()
            exchange.backlog.add(fecs if exchange.follows_routes else changed)
            self._touch(name)

    def _serve(self, name: str) -> int:
        """Give a peer its turn, and return how many FECs that took."""
        learned, exchange = self._peers[name], self._exchanges.get(name)
        done = learned.work() if learned.backlog else 0
        if exchange and exchange.inbox:
            if not self._read(exchange):
                return done
            done += min(exchange.inbox.spent, SLICE)
        if exchange:
            done += exchange.work() if exchange.busy else 0
            if send := exchange.outbox.take():
                self._messages.append(send)
            if exchange.upstream.changed:
                self.lib.agent.upstream.update({name: exchange.upstream.row()})
        learned.publish()
        self.lib.agent.totals.set(name, _totals(learned, exchange))
        self._timers_at = min(self._timers_at, learned.stale_until, exchange.deadline if exchange else inf)
        if learned.backlog or (exchange and (exchange.inbox or exchange.busy)):
            self._touch(name)
        return done

    def _held_by_peers(self) -> Iterator[Iterable[int]]:
        return (exchange.advertiser.held() for exchange in self._sessions.values())

    def _publish_addresses(self) -> None:
        known = {exchange.addresses for exchange in self._sessions.values()}
        self.lib.agent.addresses.replace({address: True for addresses in known for address in addresses})

    def _publish_settings(self) -> None:
        config = self.lib.config
        interfaces = frozenset(name for name, version in config.interfaces if version in config.families)
        settings = LdpSettings(interfaces, config.disabled, config.restart, len(self._local.starved))
        self.lib.bindings.settings.set(ONLY, settings)


def _is_reachable(address: bytes) -> bool:
    """Whether an address of ours could be another router's next hop."""
    return address[0] != 127 if len(address) == 4 else address != _IPV6_LOOPBACK and not is_mapped(address)


def _totals(learned: Learned, exchange: Exchange | None) -> PeerTotals:
    return PeerTotals(
        accepted=len(learned.accepted),
        filtered=len(learned.filtered),
        stale=len(learned.stale),
        refused=learned.refused,
        advertised=len(exchange.advertiser.sent) if exchange else 0,
        unreleased=len(exchange.advertiser.withdrawn) if exchange else 0,
        requests_sent=len(exchange.requester or ()) if exchange else 0,
        requests_received=len(exchange.advertiser.pending) if exchange else 0,
        end_of_lib=exchange.synchronised if exchange else False,
    )
