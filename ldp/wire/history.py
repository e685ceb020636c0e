"""What is remembered about one peer across its sessions, until an operator clears it."""

from collections.abc import Mapping

from ldp.api import Remark, Traffic
from ldp.wire.io import Clock


class History:
    """One peer's message counters, flaps and last errors."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self.clear()

    def clear(self) -> None:
        self.since = self._clock.wall_ns()
        self.sent, self.received = Traffic(), Traffic()
        self.flaps = 0
        self.last_down: Remark | None = None
        self.last_error_sent: Remark | None = None
        self.last_error_received: Remark | None = None

    @property
    def has_events(self) -> bool:
        """Whether it holds anything that is worth keeping after the peer has gone."""
        return any((self.last_down, self.last_error_sent, self.last_error_received))

    def count_sent(self, counts: Mapping[int, int], octets: int) -> None:
        self.sent.octets += octets
        _add_counts(self.sent, counts)

    def count_received(self, counts: Mapping[int, int]) -> None:
        _add_counts(self.received, counts)

    def record_down(self, reason: str) -> Remark:
        self.flaps += 1
        self.last_down = Remark(reason, self._clock.wall_ns())
        return self.last_down

    def record_error(self, text: str, sent: bool) -> None:
        remark = Remark(text, self._clock.wall_ns())
        if sent:
            self.last_error_sent = remark
        else:
            self.last_error_received = remark


def _add_counts(traffic: Traffic, counts: Mapping[int, int]) -> None:
    for kind, count in counts.items():
        traffic.messages[kind] = traffic.messages.get(kind, 0) + count
