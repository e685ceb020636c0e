"""Monitors: probing configured LSPs continuously, and deciding whether each is up."""

import asyncio
import logging
import random
import time
from collections import deque
from collections.abc import Callable
from ipaddress import ip_address
from itertools import repeat

from forwarding.oam.api import MonitorConfig, MonitorState, MonitorStatistics, Probe
from forwarding.oam.codec import ReturnCode, meaning
from forwarding.oam.ping import ping
from forwarding.oam.sender import Sender
from ipc.calls import LinkDownError
from ipc.logs import printable

log = logging.getLogger(__name__)

WINDOW = 100  # loss and round-trip times are those of the latest probes, this many


class Monitor:
    """The status and statistics of one LSP. The status changes after enough failures or successes in a row."""

    def __init__(self, name: str, config: MonitorConfig, now_ns: int) -> None:
        self.state = MonitorState()
        self._name, self._config, self._since_ns = name, config, now_ns
        self._probes = self._failures = 0
        self._latest_sequence = 0  # the sequence number of the latest probe that counted for the status
        self._streak = 0  # successes in a row, or failures if negative
        self._window: deque[float | None] = deque(maxlen=WINDOW)

    async def run(self, sender: Sender, publish: Callable[[MonitorState], None]) -> None:
        """Probe until cancelled, and publish the state after each probe."""

        def on_outcome(probe: Probe | LinkDownError) -> None:
            if isinstance(probe, Probe):  # a restart of the forwarding manager says nothing about the LSP
                self.record(probe, time.time_ns())
                publish(self.state)

        probing = self._config.probing
        # Monitors that were configured together should not all probe at the same moment.
        await asyncio.sleep(random.uniform(0, min(probing.min_interval, 1)))
        await ping(sender, repeat(probing.sweep[0]), on_outcome)

    def record(self, probe: Probe, now_ns: int) -> None:
        """Update the statistics and the status with the outcome of one probe."""
        failure = _failure_reason(probe)
        self._probes += 1
        self._failures += bool(failure)
        self._window.append(probe.reply.round_trip if probe.reply and not failure else None)
        up, changed_ns, reason = self.state.up, self.state.changed_ns, self.state.reason
        # A probe may time out after later ones were answered, and must not change the status then. Numbers wrap.
        if (probe.sequence - self._latest_sequence) % (1 << 32) < 1 << 31:
            self._latest_sequence = probe.sequence
            self._streak = min(self._streak, 0) - 1 if failure else max(self._streak, 0) + 1
            if self._streak <= -self._config.failure_threshold:
                up, reason = False, failure
            elif self._streak >= (1 if up is None else self._config.recovery_threshold):
                up, reason = True, ""
        if up != self.state.up:
            changed_ns = now_ns
            level, status = (logging.INFO, "up") if up else (logging.WARNING, f"down: {reason}")
            log.log(level, "monitor %s is %s", printable(self._name), printable(status))
        loss = round(100 * self._window.count(None) / len(self._window))
        self.state = MonitorState(up, changed_ns, reason, loss)

    def statistics(self) -> MonitorStatistics:
        times = [round_trip for round_trip in self._window if round_trip is not None]
        round_trips = (times[-1], min(times), sum(times) / len(times), max(times)) if times else None
        return MonitorStatistics(self._since_ns, self._probes, self._failures, round_trips)


def _failure_reason(probe: Probe) -> str:
    """Why a probe failed; empty if the egress answered it."""
    if probe.reply is None:
        return probe.detail or "no reply"
    code = probe.reply.echo.code
    return "" if code == ReturnCode.EGRESS else f"{ip_address(probe.reply.source)} reports: {meaning(code)}"
