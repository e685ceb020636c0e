"""Waiting for conditions, so that nothing depends on how fast the machine is."""

import time
from collections.abc import Callable, Iterator
from typing import TypeVar

T = TypeVar("T")

TIMEOUT_SECONDS = 60.0
_LONGEST_PAUSE_SECONDS, _PROMPT_PAUSE_SECONDS = 0.5, 0.01


def _attempts(timeout: float, longest_pause: float = _LONGEST_PAUSE_SECONDS) -> Iterator[None]:
    """Yield at once, and then after ever longer pauses until the timeout."""
    deadline = time.monotonic() + timeout
    pause = min(0.02, longest_pause)
    yield
    while time.monotonic() < deadline:
        time.sleep(pause)
        pause = min(pause * 1.5, longest_pause)
        yield


def wait_for(
    condition: Callable[[], T | None],
    what: str = "a condition",
    timeout: float = TIMEOUT_SECONDS,
    *,
    promptly: bool = False,
) -> T:
    """Return the first true value of `condition`, or raise TimeoutError.

    With `promptly` the pauses stay short, for a cheap condition whose wait may be timed.
    """
    for _ in _attempts(timeout, _PROMPT_PAUSE_SECONDS if promptly else _LONGEST_PAUSE_SECONDS):
        if value := condition():
            return value
    raise TimeoutError(f"waited {timeout:g} s for {what}")


def wait_until_equal(read: Callable[[], object], expected: object, timeout: float = TIMEOUT_SECONDS) -> None:
    """Wait until `read` returns `expected`, or what `expected` returns if it is callable."""
    for _ in _attempts(timeout):
        actual, wanted = read(), expected() if callable(expected) else expected
        if actual == wanted:
            return
    raise TimeoutError(f"after {timeout:g} s,\n  expected {wanted!r}\n  but got  {actual!r}")
