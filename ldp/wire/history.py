"""What is remembered about one peer across its sessions, until an operator clears it."""

from dataclasses import dataclass, field

from ldp.api import Remark, Traffic


@dataclass
class History:
    since: int
    sent: Traffic = field(default_factory=Traffic)
    received: Traffic = field(default_factory=Traffic)
    flaps: int = 0
    last_down: Remark | None = None
    last_error_sent: Remark | None = None
    last_error_received: Remark | None = None

    @property
    def eventful(self) -> bool:
        """Whether it is worth keeping after the peer has gone."""
        return any((self.last_down, self.last_error_sent, self.last_error_received))
