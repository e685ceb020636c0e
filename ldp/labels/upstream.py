"""Upstream-assigned labels of one session (RFC 6389 section 4). Each direction is a label space of its own.

They are exchanged and shown, but no LSP of ours forwards on them.
"""

from collections.abc import Callable, Sequence
from itertools import chain

from forwarding.api import FIRST_LABEL, LAST_LABEL
from ldp.codec.codes import MessageType, Status
from ldp.codec.labels import LabelMessage, Wildcard
from ldp.codec.notification import Notification
from ldp.labels.outbox import Outbox
from ldp.labels_api import UpstreamLabels

MAX_UPSTREAM_LABELS = 4096  # Per peer and direction.


class Upstream:
    """Assigns labels on the peer's request, and stores those that the peer assigns."""

    def __init__(
        self, outbox: Outbox, may_advertise: Callable[[int], bool], has_requested: Callable[[int], bool]
    ) -> None:
        self._outbox, self._may_advertise, self._has_requested = outbox, may_advertise, has_requested
        self.advertised: dict[int, int] = {}
        self._received: dict[int, int] = {}
        self._unreleased: dict[int, int] = {}  # The FEC of each label that the peer holds, withdrawn or not.
        self._next_label = FIRST_LABEL
        self._sent_no_resources = False
        self.changed = False

    def row(self) -> UpstreamLabels | None:
        """The state for the agent. Reading it clears `changed`."""
        self.changed = False
        if not self.advertised and not self._received:
            return None
        return UpstreamLabels(tuple(self.advertised.items()), tuple(self._received.items()))

    def update(self, fecs: Sequence[int]) -> None:
        """Withdraw the labels of those FECs that may no longer have one."""
        for fec in fecs if self.advertised else ():
            if fec in self.advertised and not self._may_advertise(fec):
                self._send(MessageType.LABEL_WITHDRAW, fec, self.advertised.pop(fec))

    def receive(self, message: LabelMessage) -> None:
        """Process a message about upstream-assigned labels, or a withdraw or release that has no label."""
        match message.type:
            case MessageType.LABEL_MAPPING:
                self._receive_mapping(message)
            case MessageType.LABEL_REQUEST:
                self._receive_request(message)
            case MessageType.LABEL_WITHDRAW:
                for fec in _fecs_of(message, list(self._received)):
                    if fec in self._received and message.label in (None, self._received[fec]):
                        del self._received[fec]
                        self.changed = True
            case MessageType.LABEL_RELEASE if self._unreleased:
                self._receive_release(message)

    def _receive_mapping(self, message: LabelMessage) -> None:
        assert message.label is not None
        for fec in _fecs_of(message, []):
            old = self._received.get(fec)
            if old is None and len(self._received) >= MAX_UPSTREAM_LABELS:
                self._refuse(Status.NO_LABEL_RESOURCES, message)
                return
            if old is not None and old != message.label:
                self._send(MessageType.LABEL_RELEASE, fec, old)
            self._received[fec] = message.label
            self.changed = True

    def _receive_request(self, message: LabelMessage) -> None:
        if isinstance(message.fecs, Wildcard):
            self._refuse(Status.UNKNOWN_FEC, message)
        elif not self._may_advertise(fec := message.fecs[0]) or self._has_requested(fec):  # Section 4.1
            self._refuse(Status.NO_ROUTE, message)
        elif fec not in self.advertised and len(self._unreleased) >= MAX_UPSTREAM_LABELS:
            self._sent_no_resources = True
            self._refuse(Status.NO_LABEL_RESOURCES, message)
        else:
            if fec not in self.advertised:
                labels = chain(range(self._next_label, LAST_LABEL + 1), range(FIRST_LABEL, self._next_label))
                label = self.advertised[fec] = next(label for label in labels if label not in self._unreleased)
                self._unreleased[label], self._next_label = fec, label + 1
            self._send(MessageType.LABEL_MAPPING, fec, self.advertised[fec], message.id)

    def _receive_release(self, message: LabelMessage) -> None:
        fecs = set(_fecs_of(message, list(self._unreleased.values())))
        for label, fec in list(self._unreleased.items()):
            if fec in fecs and message.label in (None, label):
                del self._unreleased[label]
                if self.advertised.get(fec) == label:
                    del self.advertised[fec]
                    self.changed = True
        if self._sent_no_resources and len(self._unreleased) < MAX_UPSTREAM_LABELS:
            self._sent_no_resources = False
            self._outbox.notify(Notification.of(Status.LABEL_RESOURCES_AVAILABLE))

    def _send(self, kind: int, fec: int, label: int, request_id: int | None = None) -> None:
        self.changed = True
        self._outbox.message(LabelMessage(kind, (fec,), label, request_id, upstream=True))

    def _refuse(self, status: Status, message: LabelMessage) -> None:
        self._outbox.notify(Notification.of(status, message.id, message.type))


def _fecs_of(message: LabelMessage, known: Sequence[int]) -> Sequence[int]:
    """The FECs that a message names. A wildcard selects among `known`."""
    return message.fecs.select(known) if isinstance(message.fecs, Wildcard) else message.fecs
