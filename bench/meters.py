"""Time, CPU and memory, measured from outside."""

import time
from collections.abc import Callable, Iterable
from pathlib import Path
from statistics import median

_IDLE_SHARE = 0.1
_POLL_SECONDS = 0.05


def seconds(action: Callable[[], object]) -> float:
    started = time.perf_counter()
    action()
    return time.perf_counter() - started


def median_seconds(action: Callable[[], object], repeats: int = 51) -> float:
    return median(seconds(action) for _ in range(repeats))


def cpu_seconds(pids: Iterable[int]) -> float:
    """The CPU time that the processes have used, with that of their dead threads, to the nanosecond."""
    return sum(time.clock_gettime(~pid << 3 | 2) for pid in pids)  # as clock_getcpuclockid(3) makes the ID


def cpu_percent(pids: list[int], action: Callable[[], object]) -> float:
    """The share of one core that the processes use while the action runs."""
    before = cpu_seconds(pids)
    elapsed = seconds(action)
    return 100 * (cpu_seconds(pids) - before) / elapsed


def pss_bytes(pids: Iterable[int]) -> float:
    """Their proportional set size: memory, with each shared page divided among those that share it."""
    lines = (line for pid in pids for line in Path(f"/proc/{pid}/smaps_rollup").read_text().splitlines())
    return 1024 * sum(int(line.split()[1]) for line in lines if line.startswith("Pss:"))


def wait_idle(pids: list[int], quiet_seconds: float = 0.5) -> float:
    """Wait until the processes have been quiet for a while, and return when their work ended."""
    busy_at, used = time.perf_counter(), cpu_seconds(pids)
    deadline = busy_at + 600
    while time.perf_counter() - busy_at < quiet_seconds:
        if busy_at > deadline:
            raise TimeoutError("the router never became idle")
        time.sleep(_POLL_SECONDS)
        before, used = used, cpu_seconds(pids)
        if used - before > _IDLE_SHARE * _POLL_SECONDS:
            busy_at = time.perf_counter()
    return busy_at
