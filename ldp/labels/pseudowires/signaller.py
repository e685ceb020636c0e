"""Binds a label to each configured pseudowire, and pairs it with the mapping of its peer."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import islice, product, repeat
from math import inf

from forwarding.api.pseudowires import Binding, LocalEnd, PwKey, Reason, RemoteEnd
from ldp.codec.pseudowires import PwMessage, PwWildcard
from ldp.labels.label_session import LabelSession
from ldp.labels.lib import Lib
from ldp.labels.local import LocalBindings
from ldp.labels.pseudowires.advertisement import Advertisement
from ldp.labels.pseudowires.remote import RemoteEnds
from ldp.labels.pseudowires.session import PwSession

_SLICE = 256  # Pseudowires in one step.
_BURST_SECONDS = 0.02


@dataclass(slots=True)
class _Pseudowire:
    prefers_control_word: bool
    label: int | None = None
    end: LocalEnd | None = None  # As forwarding last described it.


@dataclass
class _Peer:
    """An LDP peer that has a session, or stale mappings."""

    name: str
    addresses: set[str] = field(default_factory=set)  # Those by which a pseudowire may name it.
    remote: RemoteEnds = field(default_factory=RemoteEnds)
    session: PwSession | None = None
    owners: dict[int, str] = field(default_factory=dict)  # By PW ID, the address that its pseudowire names.


class Signaller:
    """Signals the pseudowires. Every event marks some as pending, and `work` brings those up to date.

    A label that has been withdrawn is never advertised again, so a release cannot be mistaken for a later mapping's.
    `schedule` is called with each peer whose outbox may have messages.
    """

    def __init__(self, lib: Lib, local: LocalBindings, schedule: Callable[[str], None]) -> None:
        self._lib, self._local, self._schedule = lib, local, schedule
        self._pseudowires: dict[PwKey, _Pseudowire] = {}
        self._peers: dict[str, _Peer] = {}
        self._by_address: dict[str, _Peer] = {}
        self._pending: dict[PwKey, None] = {}
        self._waits_until = inf
        self._has_waited = False  # Since none was pending.
        self._starved: set[PwKey] = set()
        self._end_of_lib_due: set[str] = set()
        for table in (lib.agent.pseudowires, lib.pseudowires.local_ends):
            table.watch(self._mark)

    @property
    def busy(self) -> bool:
        return bool(self._pending or self._end_of_lib_due)

    @property
    def waiting(self) -> bool:
        """Whether the pending work waits for the deadline."""
        return self._waits_until != inf

    @property
    def deadline(self) -> float:
        stale_until = min((peer.remote.stale_until for peer in self._peers.values()), default=inf)
        return min(stale_until, self._waits_until, self._local.allocator.next_collection if self._starved else inf)

    def held(self) -> list[int]:
        """The labels that must not be allocated."""
        labels = [each.label for each in self._pseudowires.values() if each.label is not None]
        return labels + [label for peer in self._peers.values() if peer.session for label in peer.session.unreleased()]

    def held_by(self, name: str) -> list[int]:
        """The labels that a peer's session has been sent, and has not released."""
        session = self._peers[name].session
        return session.held() if session else []

    def restore(self, bindings: Mapping[PwKey, Binding], stale_until: Mapping[str, float]) -> None:
        """Take up the labels of a checkpoint, and the mappings of those peers whose bindings are kept."""
        for (address, pw_id), binding in bindings.items():
            self._pseudowires[address, pw_id] = _Pseudowire(binding.control_word, binding.label)
            if binding.remote and binding.ldp_peer in stale_until:
                peer = self._peers.setdefault(binding.ldp_peer, _Peer(binding.ldp_peer))
                peer.addresses.add(address)
                self._by_address[address] = peer
                peer.remote.restore(pw_id, binding.remote)
                peer.remote.stale_until = stale_until[peer.name]
        self._mark(bindings)

    def follow_pool(self) -> bool:
        """Queue the pseudowires after a change of the pool. Returns whether any must change its label."""
        self._mark(self._pseudowires)
        in_pool = self._local.allocator.in_pool
        return any(each.label and not in_pool[each.label] for each in self._pseudowires.values())

    # Sessions.

    def session_described(self, owner: LabelSession) -> None:
        """A session has started or changed."""
        peer, description = self._peers.setdefault(owner.name, _Peer(owner.name)), owner.description
        addresses = {description.peer.lsr_id, description.transport_address, *description.targets}
        starts = peer.session is None
        if starts:
            peer.session = PwSession(
                owner, peer.remote, lambda labels: self._local.released(labels, owner.reuse_after_seconds)
            )
            peer.remote.stale_until = owner.learned.stale_until
            if peer.remote.stale_until == inf:  # The peer has kept nothing.
                peer.remote.drop_stale(PwWildcard())
        elif addresses <= peer.addresses:
            return
        peer.addresses |= addresses
        unsettled = set(self._pending)
        self._index_peers(peer)
        if starts and peer.session and not peer.remote:
            self._advertise_all(peer, peer.session, unsettled)

    def _advertise_all(self, peer: _Peer, session: PwSession, unsettled: set[PwKey]) -> None:
        """Send a new session the mappings that need no negotiation yet, ahead of the work on each."""
        addresses = {address for address in peer.addresses if self._by_address[address] is peer}
        outbox, claim, settled = session.owner.outbox, peer.owners.setdefault, self._pseudowires
        if unsettled:
            settled = {key: each for key, each in settled.items() if key not in unsettled}
        session.advertise_all(
            {
                pw_id: Advertisement(pw_id, outbox, each.end, each.prefers_control_word, each.label)
                for (address, pw_id), each in settled.items()
                if address in addresses and each.end and each.label and claim(pw_id, address) == address
            }
        )

    def session_lost(self, name: str, stale_until: float) -> None:
        """Keep a peer's mappings as stale ones, until this time or `remove_peer`."""
        peer = self._peers[name]
        peer.session, peer.owners = None, {}
        peer.remote.mark_stale(stale_until)
        self._index_peers(peer)

    def remove_peer(self, name: str) -> None:
        if peer := self._peers.pop(name, None):
            self._index_peers(peer)

    def receive(self, name: str, message: PwMessage) -> int:
        """Process a peer's message, and return how many entries that took a look at."""
        peer = self._peers[name]
        assert peer.session
        self._mark_ids(peer, peer.session.receive(message))
        if not isinstance(message.fec, PwWildcard):
            return 1
        self._end_of_lib_due.add(name)
        return peer.session.size

    def receive_plain_mappings(self, name: str, ids: list[int], ends: list[RemoteEnd]) -> None:
        peer = self._peers[name]
        assert peer.session
        self._mark_ids(peer, peer.session.receive_plain_mappings(ids, ends))

    def receive_wildcard(self, name: str, kind: int, label: int | None) -> int:
        """As `receive`, for a withdraw or release of all FECs."""
        peer = self._peers[name]
        assert peer.session
        self._mark_ids(peer, peer.session.receive_wildcard(kind, label))
        return peer.session.size

    def _index_peers(self, changed: _Peer) -> None:
        """Work out again who has a peer's addresses. Whoever has one keeps it, unless only another has a session."""
        for address in changed.addresses:
            holder = self._by_address.pop(address, None)
            if holder and holder.session and holder.name in self._peers:
                self._by_address[address] = holder
            elif claims := [peer for peer in self._peers.values() if address in peer.addresses]:
                self._by_address[address] = min(claims, key=lambda peer: peer.session is None)
        self._mark([key for key in self._pseudowires if key[0] in changed.addresses])

    # The work.

    def _mark(self, keys: Iterable[PwKey]) -> None:
        self._pending.update(zip(keys, repeat(None)))

    def _mark_ids(self, peer: _Peer, ids: Iterable[int]) -> None:
        self._mark(filter(self._pseudowires.__contains__, product(peer.addresses, ids)))

    def advance(self, now: float) -> None:
        """Run the timers that are due."""
        if self._waits_until <= now:
            self._waits_until = inf
        for peer in self._peers.values():
            if peer.remote.stale_until <= now:
                peer.remote.stale_until = inf
                self._mark_ids(peer, peer.remote.drop_stale(PwWildcard()))
        if self._starved and now >= self._local.allocator.next_collection:
            self._mark(islice(self._starved, self._local.allocator.collect(now)))

    def work(self, now: float, peers_are_busy: bool) -> None:
        """Bring one slice of the pending pseudowires up to date.

        When a peer's messages make many pending, they wait a moment. The messages go first, and at the start of a
        session one pass serves both for that and for the peer's mappings.
        """
        if peers_are_busy and len(self._pending) > _SLICE and not self._has_waited:
            self._waits_until, self._has_waited = now + _BURST_SECONDS, True
        if self.waiting or not self.busy:
            return
        keys = list(islice(self._pending, _SLICE))
        for key in keys:
            del self._pending[key]
        self._lib.pseudowires.bindings.update({key: self._update(key) for key in keys})
        self._has_waited &= bool(self._pending)
        if self._end_of_lib_due and not self._pending:
            self._send_end_of_lib()

    def _send_end_of_lib(self) -> None:
        """Send End-of-LIB where it is due, and no mapping waits for forwarding to describe its end."""
        waiting = {address for (address, _), each in self._pseudowires.items() if each.end is None}
        due, self._end_of_lib_due = self._end_of_lib_due, set()
        for peer in filter(None, map(self._peers.get, due)):
            if peer.session and peer.session.end_of_lib_due and waiting.isdisjoint(peer.addresses):
                peer.session.send_end_of_lib()
                self._schedule(peer.name)

    def _update(self, key: PwKey) -> Binding | None:
        address, pw_id = key
        prefers, peer = self._lib.agent.pseudowires.get(key), self._by_address.get(address)
        if prefers is None:
            self._delete(key, peer)
            return None
        pseudowire = self._pseudowires.get(key) or self._pseudowires.setdefault(key, _Pseudowire(prefers))
        pseudowire.end = self._lib.pseudowires.local_ends.get(key, pseudowire.end)
        newly_prefers, pseudowire.prefers_control_word = prefers > pseudowire.prefers_control_word, prefers
        self._bind(key, pseudowire)
        if peer is None:
            return Binding(pseudowire.label, prefers, reason=Reason.NO_SESSION, detail=_no_session(address))
        if (other := peer.owners.setdefault(pw_id, address)) != address:
            detail = f"{other} is the same LDP peer, and has a pseudowire with this ID"
            return Binding(pseudowire.label, prefers, None, peer.name, "", Reason.NO_SESSION, detail)
        if peer.session and newly_prefers:
            peer.session.renegotiate(pw_id)
        remote = peer.remote.get(pw_id)
        control_word = prefers and (remote is None or remote.control_word)
        if peer.session:
            control_word = self._advertise(key, pseudowire, peer.session, remote, control_word)
        local_address = peer.session.owner.description.local_address if peer.session else ""
        return Binding(
            pseudowire.label, control_word, remote, peer.name, local_address, *_problem(key, pseudowire, peer, remote)
        )

    def _advertise(
        self, key: PwKey, pseudowire: _Pseudowire, session: PwSession, remote: RemoteEnd | None, control_word: bool
    ) -> bool:
        """Send what the peer lacks, and return the C bit in use: once sent as 0, it stays so (section 7.2)."""
        pw_id, name = key[1], session.owner.name
        if (advertisement := session.advertisements.get(pw_id)) is None:
            advertisement = session.advertisements[pw_id] = Advertisement(pw_id, session.owner.outbox)
        if remote and not remote.stale:
            advertisement.withdraws = remote.status is None
        if advertisement.label:
            control_word &= advertisement.control_word
        if pseudowire.end:
            if advertisement.must_withdraw(pseudowire.label, pseudowire.end, control_word):
                if advertisement.label == pseudowire.label:
                    pseudowire.label = None
                session.withdraw(pw_id)
                self._bind(key, pseudowire)
            if pseudowire.label is not None:
                advertisement.update(pseudowire.label, pseudowire.end, control_word)
        if session.end_of_lib_due:
            self._end_of_lib_due.add(name)
        self._schedule(name)
        return control_word

    def _bind(self, key: PwKey, pseudowire: _Pseudowire) -> None:
        """Give a pseudowire a label of the pool, unless it has one or there is none."""
        allocator = self._local.allocator
        if pseudowire.label is None or not allocator.in_pool[pseudowire.label]:
            if pseudowire.label is not None:
                allocator.free([pseudowire.label])
            pseudowire.label = next(iter(allocator.take(1, self._lib.clock())), None)
            (self._starved.add if pseudowire.label is None else self._starved.discard)(key)

    def _delete(self, key: PwKey, peer: _Peer | None) -> None:
        address, pw_id = key
        pseudowire = self._pseudowires.pop(key, None)
        self._starved.discard(key)
        if pseudowire and pseudowire.label is not None:
            self._local.allocator.free([pseudowire.label])
        if peer and peer.owners.get(pw_id) == address:
            del peer.owners[pw_id]
            self._mark_ids(peer, [pw_id])  # Another may have waited for the ID.
            if peer.session and pw_id in peer.session.advertisements:
                if peer.session.advertisements[pw_id].label:
                    peer.session.withdraw(pw_id)
                del peer.session.advertisements[pw_id]
                self._end_of_lib_due.add(peer.name)
                self._schedule(peer.name)


def _no_session(address: str) -> str:
    return f"there is no LDP session with {address}"


def _problem(key: PwKey, pseudowire: _Pseudowire, peer: _Peer, remote: RemoteEnd | None) -> tuple[Reason | None, str]:
    """What signalling lacks, if anything."""
    address, pw_id = key
    if pseudowire.label is None:
        return Reason.NO_LOCAL_LABEL, "the labels for LDP are exhausted"
    if remote is None:
        if peer.session is None:
            return Reason.NO_SESSION, _no_session(address)
        if (other := peer.remote.other_type(pw_id)) is not None:
            return Reason.TYPE_MISMATCH, f"the peer has PW type {other}, and we have 5 (Ethernet)"
        if peer.session.advertisements[pw_id].withdraws:
            return Reason.NO_REMOTE_LABEL, "the peer has withdrawn its label, which is how it reports a fault"
        return Reason.NO_REMOTE_LABEL, f"the peer has sent no label for PW ID {pw_id}"
    if peer.session and peer.session.advertisements[pw_id].released:
        return Reason.LABEL_RELEASED, "the peer has released our label"
    return None, ""
