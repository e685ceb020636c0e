"""Downstream on demand: asking one session for labels (A.1.7 to A.1.12, A.1.15, A.2.2).

Retention is conservative on such a session, as is usual: we hold a label only while the peer is a next hop.
"""

import heapq
from collections.abc import Sequence
from math import inf

from ipc.fec_table import ABSENT
from ldp.codec.codes import MessageType, Status
from ldp.codec.labels import LabelMessage
from ldp.codec.notification import Notification
from ldp.labels.learned import LearnedBindings
from ldp.labels.lib import Lib
from ldp.labels.outbox import Outbox
from ldp.labels.routes import Routes

FIRST_RETRY_SECONDS, LAST_RETRY_SECONDS = 2.0, 64.0


class Requester:
    """Requests, from one peer, the labels of the FECs that are routed through it."""

    def __init__(self, lib: Lib, routes: Routes, learned: LearnedBindings, outbox: Outbox) -> None:
        self._lib, self._routes, self._learned, self._outbox = lib, routes, learned, outbox
        self._outstanding: dict[int, int] = {}  # The message ID of each FEC's request...
        self._fecs: dict[int, int] = {}  # ...and the other way round.
        self._deferred: dict[int, float] = {}  # When a refused FEC is due again.
        self._retry_delays: dict[int, float] = {}  # How long it was made to wait last time.
        self._timers: list[tuple[float, int]] = []
        self._may_request = True

    def fecs(self) -> set[int]:
        return self._outstanding.keys() | self._retry_delays.keys()

    def __len__(self) -> int:
        return len(self._outstanding) + len(self._deferred)

    def awaits(self, fec: int) -> bool:
        """Whether a request for the FEC is unanswered."""
        return fec in self._outstanding

    def update(self, fecs: Sequence[int]) -> None:
        """Request, abort or release, so that we hold a label for just those FECs that need one from this peer."""
        learned, now, unneeded = self._learned, self._lib.clock(), []
        room = self._lib.config.peer(learned.name).max_bindings - len(learned) + len(learned.stale)
        for fec, label in zip(fecs, learned.labels(fecs), strict=True):
            role = self._routes.role_of(fec)
            if not role.known:
                continue
            if learned.name not in role.next_hops or not learned.accepts(fec):
                self._reset_retry(fec)  # TO.2, Res.3
                if (request_id := self._remove_request(fec)) is not None:  # NH.6 to NH.9
                    self._outbox.message(LabelMessage(MessageType.LABEL_ABORT_REQUEST, (fec,), request_id=request_id))
                if label != ABSENT:  # NH.4, NH.5, LMp.13
                    unneeded.append(fec)
            elif (label == ABSENT or fec in learned.stale) and fec not in self._outstanding:  # FEC.4, NH.15, LWd.7
                if len(self._outstanding) >= room:
                    self._defer(fec)
                elif self._may_request and self._deferred.get(fec, now) <= now:  # SLRq.2
                    self._deferred.pop(fec, None)
                    request_id = self._outbox.message(LabelMessage(MessageType.LABEL_REQUEST, (fec,), hop_count=1))
                    self._outstanding[fec], self._fecs[request_id] = request_id, fec  # SLRq.4
        learned.release(unneeded, self._outbox)

    def mappings_received(self, fecs: Sequence[int]) -> None:
        for fec in fecs:  # LMp.1, LMp.2
            self._remove_request(fec)
            self._reset_retry(fec)

    def loop_detected(self, fec: int) -> None:
        if self._remove_request(fec) is not None:
            self._defer(fec)

    def receive_notification(self, notification: Notification) -> bool:
        """Process the refusal of a request. Returns whether every FEC must be looked at again."""
        if notification.status == Status.LABEL_RESOURCES_AVAILABLE:
            self._may_request = True  # Res.1
            return True
        request_id = notification.message_id if notification.request_id is None else notification.request_id
        fec = self._fecs.get(request_id)  # An aborted request is forgotten already, which is all that LRqA.2 asks.
        if fec is not None:
            self._remove_request(fec)  # NoRes.1, NoNH.1
            if notification.status == Status.NO_LABEL_RESOURCES:
                self._may_request = False  # NoRes.3
            else:
                self._defer(fec)  # NoNH.2, A.1.11
        return False

    @property
    def deadline(self) -> float:
        return self._timers[0][0] if self._timers else inf

    def due(self, now: float) -> list[int]:
        """The FECs whose request is due to be repeated (TO.1)."""
        fecs: dict[int, None] = {}
        while self.deadline <= now:
            fecs[heapq.heappop(self._timers)[1]] = None
        return list(fecs)

    def _remove_request(self, fec: int) -> int | None:
        """Forget a FEC's outstanding request, and return its ID if there was one."""
        request_id = self._outstanding.pop(fec, None)
        if request_id is not None:
            del self._fecs[request_id]
        return request_id

    def _defer(self, fec: int) -> None:
        """Schedule another request, after twice the previous wait."""
        now = self._lib.clock()
        if self._deferred.get(fec, now) <= now:
            wait = self._retry_delays[fec] = min(
                2 * self._retry_delays.get(fec, FIRST_RETRY_SECONDS / 2), LAST_RETRY_SECONDS
            )
            self._deferred[fec] = now + wait
            heapq.heappush(self._timers, (now + wait, fec))

    def _reset_retry(self, fec: int) -> None:
        self._deferred.pop(fec, None)
        self._retry_delays.pop(fec, None)
