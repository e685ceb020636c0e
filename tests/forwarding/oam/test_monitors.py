import asyncio

import pytest

from forwarding.oam.api import MonitorConfig, Probe, Probing, Reply, Silence, Target
from forwarding.oam.codec import Echo
from forwarding.oam.monitors import Monitor
from forwarding.oam.ping import ping


def outcome(sequence, mark):
    if mark == ".":
        return Probe(sequence=sequence, silence=Silence.TIMEOUT)
    return Probe(sequence=sequence, reply=Reply(bytes(4), bytes(4), 0, Echo(type=2, code=3), sequence / 1000))


@pytest.fixture
def monitor():
    return Monitor("far", MonitorConfig(Probing(target=Target()), failure_threshold=3, recovery_threshold=2), 0)


def follow(monitor, marks, sequences=None):
    statuses = ""
    for sequence, mark in zip(sequences or range(1, len(marks) + 1), marks, strict=True):
        monitor.record(outcome(sequence, mark), sequence)
        statuses += {None: "?", True: "U", False: "D"}[monitor.state.up]
    return statuses


def test_status_changes_only_at_the_thresholds(monitor):
    assert follow(monitor, ".!..!...!.!!") == "?UUUUUUDDDDU"
    assert monitor.state.changed_ns == 12


def test_late_timeouts_count_as_loss_but_do_not_bring_an_lsp_down(monitor):
    assert follow(monitor, "!...", [4, 1, 2, 3]) == "UUUU"
    assert monitor.state.loss_percent == 75


def test_loss_and_times_are_those_of_the_latest_hundred(monitor):
    follow(monitor, "." * 50 + "!" * 90)
    statistics = monitor.statistics()
    assert (monitor.state.loss_percent, statistics.probes, statistics.failures) == (10, 140, 50)
    assert statistics.round_trips == pytest.approx((0.140, 0.051, 0.0955, 0.140))


class FakeClockLoop(asyncio.SelectorEventLoop):
    """Leaps over each wait."""

    def __init__(self):
        super().__init__()
        self.now, select = 0, self._selector.select

        def leap(timeout):
            self.now += timeout
            return select(0)

        self._selector.select = leap

    def time(self):
        return self.now


@pytest.mark.parametrize(
    ("least", "most", "expected"), [(1, None, [0, 1, 6, 7]), (1, 2, [0, 1, 3, 4]), (10, None, [0, 10, 20, 30])]
)
def test_a_probe_waits_for_the_one_before_within_the_intervals(least, most, expected):
    class Sender:
        probing, sent = Probing(target=Target(), min_interval=least, max_interval=most), []

        async def find_paths(self):
            return [None]

        async def probe(self, path, takes, *_):
            self.sent.append(asyncio.get_running_loop().time())
            await asyncio.sleep(takes)

    with asyncio.Runner(loop_factory=FakeClockLoop) as runner:
        runner.run(ping(Sender(), [0.1, 5, 0.1, 0.1], lambda _: None))
    assert Sender.sent == pytest.approx(expected)
