"""What we tell one session: mappings, withdraws and the answers to its requests (A.1.1, A.1.3, A.1.4, A.2.1, A.2.3).

Every event that the RFC follows with "for each Peer" comes down to `update`, which compares what the peer should have
with what it was sent. Label merging is assumed, and releases are not propagated (LRl.9).
"""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain, compress
from operator import gt, ne
from typing import NamedTuple

from forwarding.api import FIRST_LABEL, IMPLICIT_NULL
from ipc.fec import by_version
from ipc.fec_table import ABSENT
from ldp.codec.codes import MessageType, Status
from ldp.codec.labels import LabelMessage, Wildcard
from ldp.codec.notification import Notification
from ldp.labels.backlog import Backlog
from ldp.labels.lib import Lib
from ldp.labels.local import LocalBindings
from ldp.labels.outbox import Outbox
from ldp.labels.policy import FecFilter, select
from ldp.labels.routes import Routes
from ldp.labels.withdrawn import Withdrawn
from ldp.session_api import Session


class _Request(NamedTuple):
    id: int
    counts_hops: bool


class Advertiser:
    """Keeps the labels that one peer holds equal to those that it should hold."""

    def __init__(self, lib: Lib, routes: Routes, local: LocalBindings, session: Session, outbox: Outbox) -> None:
        self._lib, self._routes, self._local, self._outbox = lib, routes, local, outbox
        self._name, self._on_demand = str(session.peer), session.on_demand
        self.sent = lib.agent.advertised[self._name]
        self.declined = lib.private[f"declined {self._name}"]  # Released unasked: not sent again (LRl note 1).
        self.pending: dict[int, _Request] = {}
        self.withdrawn = Withdrawn()
        self._replays: dict[int, tuple[int, Backlog]] = {}  # By IP version: a wildcard request's ID, and what is left.
        self._policy = FecFilter({})
        self._withhold = False
        self._sent_no_resources = False

    def configure(self, families: frozenset[int], withhold: bool) -> bool:
        """Follow the advertise policy and whether labels are withheld. Returns whether either changed."""
        old = self._policy, self._withhold
        self._policy = self._lib.fec_filter(families, self._lib.config.peer(self._name).advertise)
        self._withhold = withhold
        return (self._policy, self._withhold) != old

    def permits(self, fec: int) -> bool:
        return fec in self._policy

    def held(self) -> Iterator[int]:
        """The labels that the peer may still use."""
        return chain(self.sent.values(), self.withdrawn.labels())

    def update(self, fecs: Sequence[int], request_id: int | None = None) -> None:
        """Bring the peer up to date. For a wildcard request, repeat even the mappings that it has."""
        wanted, sent = self._wanted(fecs), self.sent.get_many(fecs)
        if request_id is not None:
            self.declined.delete_many(fecs)
        elif self._on_demand:  # FEC.1: nothing is sent unasked.
            wanted = [label if label == had else ABSENT for label, had in zip(wanted, sent, strict=True)]
        elif self.declined:
            rows = list(zip(wanted, self.declined.get_many(fecs), strict=True))
            self.declined.set_many(fecs, [label if label == declined else ABSENT for label, declined in rows])
            wanted = [ABSENT if label == declined else label for label, declined in rows]
        if wanted != sent or request_id is not None:
            self._send_differences(fecs, wanted, sent, request_id)
        if self.pending:
            for fec in filter(self.pending.__contains__, fecs):  # LMp.28
                self._answer(fec)

    def receive_request(self, fec: int, message: LabelMessage) -> None:
        self.pending[fec] = _Request(message.id, message.hop_count is not None)  # LRq.6 to LRq.8: requests merge.
        self.update([fec])

    def receive_wildcard_request(self, version: int, request_id: int) -> None:
        """Queue every binding of one IP version to be sent again (RFC 5918 section 4)."""
        backlog = Backlog(self._lib.index, partial(self._bound, version))
        backlog.add_all()
        self._replays[version] = (request_id, backlog)

    @property
    def replaying(self) -> bool:
        return bool(self._replays)

    def replay(self) -> int:
        """Send the next slice of the answer to a wildcard request, and return its size."""
        version, (request_id, backlog) = next(iter(self._replays.items()))
        fecs = backlog.take()
        self.update(fecs, request_id)
        if not backlog:
            del self._replays[version]
        return len(fecs)

    def receive_abort(self, fec: int, message: LabelMessage) -> None:
        # LAbR.4 to LAbR.10 are left out: our own request stands, since we are an ingress for every FEC.
        request = self.pending.get(fec)
        if request and request.id == message.request_id:  # LAbR.1, LAbR.2
            del self.pending[fec]  # LAbR.11
            aborted = Notification.of(Status.LABEL_REQUEST_ABORTED, message.id, message.type)
            self._outbox.notify(aborted._replace(request_id=request.id))  # LAbR.3

    def receive_releases(self, fecs: Sequence[int], labels: Sequence[int]) -> Sequence[int]:
        """Process Label Releases, and return the withdrawn labels among them (A.1.4).

        A label of ABSENT stands for whichever the peer has.
        """
        if self.withdrawn.release_exactly(fecs, labels):
            return labels
        released, unasked = [], {}
        for fec, label in zip(fecs, labels, strict=True):
            if (waiting := self.withdrawn.release(fec, label)) is not None:
                released.append(waiting)
            elif (sent := self.sent.get(fec)) != ABSENT and label in (sent, ABSENT):
                unasked[fec] = sent
        self._record_unsolicited_release(list(unasked), list(unasked.values()))
        return released

    def receive_wildcard_release(self, wildcard: Wildcard, label: int) -> list[int]:
        """The same for a wildcard."""
        fecs = wildcard.select(self.sent.fecs() if label == ABSENT else self.sent.where(label.__eq__))
        self._record_unsolicited_release(fecs, self.sent.get_many(fecs))
        return self.withdrawn.release_wildcard(wildcard, label)

    def announce_resources(self) -> None:
        """Send Label Resources Available, if the peer was told that there were none."""
        if self._sent_no_resources:  # ResA.1 to ResA.4
            self._sent_no_resources = False
            self._outbox.notify(Notification.of(Status.LABEL_RESOURCES_AVAILABLE))

    def refuse(self, status: Status, request_id: int) -> None:
        """Answer a Label Request with a Notification."""
        self._sent_no_resources |= status == Status.NO_LABEL_RESOURCES  # SL.12
        self._outbox.notify(Notification.of(status, request_id, MessageType.LABEL_REQUEST))

    def close(self) -> None:
        self.sent.clear()
        self.declined.clear()

    def _bound(self, version: int) -> list[int]:
        """The FECs of one IP version that have a local label."""
        return Wildcard(version).select(self._lib.local.fecs())

    def _offered(self, fecs: Sequence[int]) -> list[int]:
        """Our label for each FEC. While labels are withheld, it is implicit null at the egress and else ABSENT."""
        labels = self._lib.local.get_many(fecs)
        return [IMPLICIT_NULL if label < FIRST_LABEL else ABSENT for label in labels] if self._withhold else labels

    def _wanted(self, fecs: Sequence[int]) -> list[int]:
        """The label that the peer should have for each FEC, or ABSENT."""
        labels, mask = self._offered(fecs), self._policy.mask(fecs)
        if mask is None:
            return labels
        return [label if passes else ABSENT for label, passes in zip(labels, mask, strict=True)]

    def _send_differences(
        self, fecs: Sequence[int], wanted: list[int], sent: list[int], request_id: int | None
    ) -> None:
        """Withdraw what the peer should no longer have, and advertise what it lacks."""
        differs: list[bool] | None = None
        if sent.count(ABSENT) < len(sent):  # NH.18, NoLS.1, LWd.11
            differs = list(map(ne, wanted, sent))
            outdated = [had != ABSENT and new for had, new in zip(sent, differs, strict=True)]
            if request_id is None and wanted.count(ABSENT) < len(wanted):
                replaced = [
                    old and label != ABSENT and fec not in self.pending
                    for fec, old, label in zip(fecs, outdated, wanted, strict=True)
                ]
                self._replace(list(compress(fecs, replaced)))
                outdated, differs = list(map(gt, outdated, replaced)), list(map(gt, differs, replaced))
            self._withdraw(*select(outdated, fecs, sent))
        new_fecs, labels = select(differs if request_id is None else None, fecs, wanted)
        if ABSENT in labels or self.pending:  # A pending request gets a mapping of its own, with its ID.
            plain = [label != ABSENT and fec not in self.pending for fec, label in zip(new_fecs, labels, strict=True)]
            new_fecs, labels = select(plain, new_fecs, labels)
        self._outbox.messages(MessageType.LABEL_MAPPING, new_fecs, labels, request_id)  # SL.4
        self.sent.set_many(new_fecs, labels)  # SL.5

    def _replace(self, fecs: list[int]) -> None:
        """Give the peer another label for FECs that have one."""
        for _, part in by_version(fecs) if fecs else ():
            old, new = self.sent.get_many(part), self._offered(part)
            self._outbox.replace_labels(part, old, new)
            self.sent.set_many(part, new)
            self.withdrawn.add(part, old, self._lib.clock())

    def _withdraw(self, fecs: Sequence[int], labels: Sequence[int]) -> None:
        self._outbox.messages(MessageType.LABEL_WITHDRAW, fecs, labels)  # SWd.1
        self.sent.delete_many(fecs)
        self.withdrawn.add(fecs, labels, self._lib.clock())

    def _record_unsolicited_release(self, fecs: Sequence[int], labels: Sequence[int]) -> None:
        self.sent.delete_many(fecs)  # LRl.2
        if not self._on_demand:
            self.declined.set_many(fecs, labels)

    def _answer(self, fec: int) -> None:
        """Answer the pending request for a FEC, unless that must wait for a next hop's label (A.1.1)."""
        request, role, label = self.pending.pop(fec), self._routes.role_of(fec), self._offered([fec])[0]
        if fec not in self._policy or (label == ABSENT and not self._local.awaits_label(fec)):
            self.refuse(Status.NO_ROUTE, request.id)  # LRq.5; LDP has no status for "not for you".
        elif self._name in role.next_hops:
            self.refuse(Status.LOOP_DETECTED, request.id)  # LRq.3, LRq.4
            self.update([fec])  # An unsolicited mapping may have been held back for the answer.
        elif fec in self._local.starved:
            self.refuse(Status.NO_LABEL_RESOURCES, request.id)  # SL.9 to SL.11
        elif label == ABSENT:
            self.pending[fec] = request  # LRq.9, ordered control, or withheld. LRq.10 was done for our own sake.
        else:
            hops = None if not request.counts_hops else 1 if label < FIRST_LABEL else 0  # A.2.8; 0 is "unknown".
            self._outbox.message(LabelMessage(MessageType.LABEL_MAPPING, (fec,), label, request.id, hops))
            self.sent.set(fec, label)
            self.declined.delete(fec)
