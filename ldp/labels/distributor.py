"""Label distribution as a whole, without I/O.

Tables change and `receive` is called; both only note what has to be done. `step` then does a bounded amount of it, and
returns the messages for ldp-wire.
"""

from collections.abc import Callable, Iterable, Sequence

from forwarding.addresses import is_link_local, may_enter_lsp
from forwarding.api import FIRST_LABEL, LdpSettings
from forwarding.api.label_record import Record
from ipc import fec as fecs
from ipc.fec_table import Column
from ldp.labels.checkpoint import Preserved
from ldp.labels.claim import Claim
from ldp.labels.lib import Lib
from ldp.labels.local import LocalBindings
from ldp.labels.peer_routes import PeerRouteLookup
from ldp.labels.peers import Peers
from ldp.labels.restart import Restart
from ldp.labels.routes import Routes
from ldp.session_api import AboutSession, ToLabels


class Distributor:
    """The core of ldp-labels: it follows routes, addresses and configuration, and drives the peers."""

    def __init__(self, clock: Callable[[], float], wake: Callable[[], None]) -> None:
        """`wake` asks for a call of `step` soon."""
        lib = self.lib = Lib(clock)
        self._wake = wake
        self._routes = Routes(lib)
        self._local: LocalBindings = LocalBindings(lib, self._routes, lambda: self._peers.labels_held())
        self.restart = Restart(lib, self._local)
        self._peers: Peers = Peers(lib, self._routes, self._local, self.restart)
        self._pseudowires = self._peers.pseudowires
        self._peer_routes = PeerRouteLookup(lib, wake)
        self._claim = Claim(lib, self._local.allocator)
        # Labels have had to move so often. The peers are not served until forwarding has the new ones.
        self.moves = 0
        self.problem = ""  # Of its owner, to be listed among the host's.
        self._settings_inputs: object = None  # The settings cost by the interface, too much for every step.
        self._due: set[Callable[[], None]] = set()

        for table in (lib.agent.config, lib.agent.prefix_sets):
            table.watch(self._deferred(self._configure))
        for pool in (lib.pool.ranges, lib.pool.static):
            pool.watch(self._deferred(self._follow_pool))
        for ends in (lib.agent.pseudowires, lib.pseudowires.local_ends):
            ends.watch(self._deferred())
        lib.host.interfaces.watch(self._deferred(self._follow_addresses, self._follow_next_hops))
        lib.host.addresses.watch(self._deferred(self._follow_addresses))
        lib.bindings.peers.watch(self._deferred(self._follow_next_hops))
        lib.rib.groups.watch(self._groups_changed)
        lib.rib.table.watch(self._routes_changed)
        lib.bindings.labels.watch(self._labels_changed)

    def start(self, record: Record, preserved: Preserved | None = None, first_label: int = FIRST_LABEL) -> None:
        """Take up what an earlier process left. Call it once the configuration, the routes and the pool are known."""
        self._peers.holders.restore(record, self.lib.clock())
        self._local.allocator.continue_after(first_label - 1)
        if preserved:
            peers = self.restart.resume(preserved)
            self._peers.restore(peers)
            self._pseudowires.restore(preserved.pseudowires, {name: peer.stale_until for name, peer in peers.items()})
            labels = self._local.preserved.values() + self._pseudowires.held()
            self._local.allocator.continue_after(max(labels, default=first_label - 1))
        self._due |= {self._configure, self._follow_pool}

    @property
    def record(self) -> Record:
        """What must be on disk before the messages of a step are sent."""
        holders = self._peers.holders
        return Record(self.lib.bindings.claimed.value, holders.present, holders.earlier)

    @property
    def sessions_ended(self) -> int:
        return self._peers.sessions_ended

    def renew(self, seconds: float) -> None:
        """Let the data plane use the peers' labels for so much longer. Call it well before that time is up."""
        now, deadline = self.lib.clock(), self.lib.bindings.deadline
        if 0 < deadline.value < now * 1e9:  # The host or this process was frozen, and the labels may be others' by now.
            self._peers.drop_all("LDP was held up for longer than its labels are valid")
            self._wake()
        deadline.value = int((now + seconds) * 1e9) if self.lib.config.families else 0

    @property
    def binding_pending(self) -> bool:
        """Whether some of our own labels may be out of date."""
        return bool(self._due or self._local.backlog or self._pseudowires.busy)

    @property
    def busy(self) -> bool:
        """Whether `step` has work left that does not wait for the deadline."""
        pseudowires = self._pseudowires.busy and not self._pseudowires.waiting
        return bool(self._due or self._local.backlog or pseudowires or (self._peers.busy and not self.moves))

    @property
    def deadline(self) -> float:
        """When `step` must run at the latest."""
        timed = (
            self._peers,
            self._peers.holders,
            self._claim,
            self._local,
            self.restart,
            self._peer_routes,
            self._pseudowires,
        )
        return min(part.deadline for part in timed)

    def receive(self, message: ToLabels) -> None:
        self._apply_table_changes()
        self._peers.receive(message)
        self._wake()

    def wire_lost(self) -> None:
        """End every session, since ldp-wire has died. To the peers, this router is restarting."""
        self.restart.begin()
        self._peers.end_all_sessions()
        self._wake()

    def step(self) -> list[AboutSession]:
        """Do a bounded amount of work, and return the messages for ldp-wire."""
        self._apply_table_changes()
        now = self.lib.clock()
        self.restart.advance(now)
        self._peers.holders.advance(now)
        self._local.advance(now)
        self._peers.advance(now)
        self._peer_routes.advance(now)
        self._pseudowires.advance(now)
        if self._local.backlog:
            self._bind(self._local.backlog.take())
        messages = [] if self.moves else self._peers.serve()
        self._pseudowires.work(now, peers_are_busy=bool(messages))
        self._claim.update(now)
        self._publish_settings()
        return messages

    # Following the tables.

    def _deferred(self, *actions: Callable[[], None]) -> Callable[[object], None]:
        """A table watcher that schedules these actions for the next step."""

        def watcher(_: object) -> None:
            self._due.update(actions)
            self._wake()

        return watcher

    def _apply_table_changes(self) -> None:
        for action in (self._configure, self._follow_pool, self._follow_addresses, self._follow_next_hops):
            if action in self._due:
                self._due.remove(action)
                action()

    def _configure(self) -> None:
        self._local.configure()
        self.restart.configure()
        self._peers.configure()
        self._due |= {self._follow_addresses, self._follow_next_hops}

    def _follow_pool(self) -> None:
        self.moves += self._local.follow_pool() | self._pseudowires.follow_pool()

    def _follow_addresses(self) -> None:
        interfaces = self.lib.host.interfaces
        self._peers.announce_addresses(
            frozenset(
                row.address
                for row in self.lib.host.addresses.values()
                if row.usable
                and row.ifindex in interfaces
                and interfaces[row.ifindex].up
                and _is_reachable(row.address)
            )
        )

    def _follow_next_hops(self) -> None:
        matter = self._ordered or any(session.follows_routes for session in self._peers.sessions())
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
        """Whether any family uses ordered control."""
        return any(family.ordered_egress is not None for family in self.lib.config.families.values())

    # The work.

    def _bind(self, fecs: Sequence[int]) -> None:
        """Bring our own labels for these FECs up to date, and queue the changes for each session."""
        if not fecs:
            return
        was_starved = len(self._local.starved)
        changed = self._local.bind(fecs, self._peers.reuse_after_seconds)
        for session in self._peers.sessions():
            if len(self._local.starved) < was_starved:
                session.advertiser.announce_resources()
            session.backlog.add(fecs if session.follows_routes else changed)
        self._peers.schedule_sessions()

    def _publish_settings(self) -> None:
        config, starved = self.lib.config, len(self._local.starved)
        if (inputs := (config, starved, self.problem)) != self._settings_inputs:
            self._settings_inputs = inputs
            interfaces = frozenset(name for name, version in config.interfaces if version in config.families)
            settings = LdpSettings(interfaces, config.disabled, config.restart, starved, self.problem)
            self.lib.bindings.settings.value = settings


def _is_reachable(address: bytes) -> bool:
    """Whether an address of ours could be another router's next hop."""
    return may_enter_lsp(fecs.host(address)) or is_link_local(address)
