"""Paces bulk changes of routes, so that the programs which follow the routing tables keep up.

zebra reads the events of every table, and loses some or exits when its socket overflows.
"""

import contextlib
import os
import time
from collections.abc import Iterable, Iterator

from forwarding.netlink import constants as c
from forwarding.netlink.socket import Request

_ROUTE_GROUPS = 1 << c.RTNLGRP_IPV4_ROUTE - 1 | 1 << c.RTNLGRP_IPV6_ROUTE - 1
_NETLINK_ROUTE = "0"
_BACKLOG_OCTETS = 2 << 20  # zebra has room for at least four times as much
_CHANGES_PER_LOOK = 400  # an event takes about a kilobyte
_PATIENCE_SECONDS, _PATIENCE_PER_CHANGE = 1.0, 0.000_2
_POLL_SECONDS = 0.005


class RouteListeners:
    """The other processes' sockets for route events, in the network namespace in which it was made."""

    def __init__(self) -> None:
        self._file = open("/proc/thread-self/net/netlink")  # noqa: SIM115 - it stays with its namespace
        self._stalled: set[int] = set()  # by inode
        self._changes = 0

    def close(self) -> None:
        self._file.close()

    def pace(self, requests: Iterable[Request]) -> Iterator[Request]:
        """Yield the requests, and wait while a listener is far behind.

        The waiting is bounded. A listener that exhausts it is not waited for again until it has caught up.
        """
        patience = _PATIENCE_SECONDS
        for request in requests:
            self._changes += 1
            patience += _PATIENCE_PER_CHANGE
            if self._changes % _CHANGES_PER_LOOK == 0:
                patience = self._wait(patience)
            yield request

    def _wait(self, patience: float) -> float:
        """Returns the seconds of patience that are left."""
        deadline = time.monotonic() + patience
        while (behind := self._behind()) - self._stalled and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)
        self._stalled = behind
        return max(0.0, deadline - time.monotonic())

    def _behind(self) -> set[int]:
        """The inodes of the sockets with a large backlog."""
        self._file.seek(0)
        _, *rows = map(str.split, self._file)
        behind = {
            int(inode)
            for _, protocol, _, groups, backlog, *_, inode in rows
            if protocol == _NETLINK_ROUTE and int(groups, 16) & _ROUTE_GROUPS and int(backlog) > _BACKLOG_OCTETS
        }
        return behind and behind - _own_inodes()  # we cannot read our own while we wait


def _own_inodes() -> set[int]:
    inodes = set()
    for descriptor in os.listdir("/proc/self/fd"):
        with contextlib.suppress(OSError):  # that of the listing itself
            inodes.add(os.fstat(int(descriptor)).st_ino)
    return inodes
