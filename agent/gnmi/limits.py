"""What one request may ask for. docs/limits.md lists these."""

from collections.abc import Iterator
from contextlib import contextmanager

from agent.errors import DataError, Kind

REQUEST_BYTES = 64 << 20
OTHER_REQUEST_BYTES = 4 << 20  # of all but a Set
PATHS_PER_READ = 1000  # in a Get or a Subscribe
NODES_PER_READ = 5000  # the schema nodes that those paths match, through wildcards
WILDCARD_PATHS = 64  # paths with `*` or `...` for a name, each of which costs a walk of the schema
OPERATIONS_PER_SET = 100_000
SUBSCRIPTIONS = 256
GETS = 128  # under way; each holds its answer in memory
SETS = 128  # under way or waiting their turn; each holds its request
TIMINGS = 16  # combinations of mode and intervals in one Subscribe, each of which is a feed of its own
RUNNING_OPERATIONS = 64  # RPCs and actions under way
ARBITRATION_ROLES = 1000
NAME_CHARACTERS = 256  # of a target or a role
SHORTEST_INTERVAL_SECONDS = 0.1


def at_most(count: int, limit: int, what: str) -> None:
    """Refuse a request with RESOURCE_EXHAUSTED if `count` exceeds `limit`."""
    if count > limit:
        raise DataError(f"too many {what}: the limit is {limit}", kind=Kind.RESOURCE_EXHAUSTED)


class Quota:
    """Counts what is under way, and refuses more than the limit."""

    def __init__(self, limit: int, what: str) -> None:
        self._limit, self._what, self._used = limit, what, 0

    @contextmanager
    def one_more(self) -> Iterator[None]:
        """Count one more for the length of a block."""
        at_most(self._used + 1, self._limit, self._what)
        self._used += 1
        try:
            yield
        finally:
            self._used -= 1
