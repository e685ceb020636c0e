"""Work that waits until an update is whole.

A watcher may run before the watchers of other tables that changed with its own, and so before what those derive is up
to date. Work that reads such things goes through `after_update`.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class _Update(threading.local):
    waiting: dict[Callable[[], None], None] | None = None  # None while no update is under way


_update = _Update()


@contextmanager
def one_update() -> Iterator[None]:
    """Make the changes in a block one update, or a part of the update that is under way."""
    if _update.waiting is not None:
        yield
        return
    waiting = _update.waiting = {}
    try:
        yield
        while waiting:
            del waiting[work := next(iter(waiting))]
            work()
    finally:
        _update.waiting = None


def after_update(work: Callable[[], None]) -> None:
    """Do some work at the end of the present update, once however often it is asked for; without one, now."""
    with one_update():
        assert _update.waiting is not None
        _update.waiting[work] = None
