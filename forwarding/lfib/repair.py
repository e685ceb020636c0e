"""Notices when another program undoes what the data plane set up, as a shaping script does, and redoes it."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable, Sequence

from forwarding.dataplane import Dataplane, Kind
from forwarding.lfib.mpls_interfaces import InterfaceInstaller
from forwarding.netlink import constants as c
from forwarding.netlink.events import Events
from forwarding.netlink.socket import split

log = logging.getLogger(__name__)

_GROUPS = (c.RTNLGRP_TC, c.RTNLGRP_MPLS_NETCONF, c.RTNLGRP_IPV4_RULE, c.RTNLGRP_IPV6_RULE)
_SETTLE_SECONDS = 0.02  # one look serves all the events of one command
_REPAIR_SECONDS = 2.0  # a script that has deleted a qdisc may be about to add its own, and would fail if ours were back
_PAUSE_SECONDS = 1.0  # after routes were written again, since `ip route flush` goes on until it finds none


async def keep_repaired(
    plane: Dataplane,
    interfaces: InterfaceInstaller,
    install_again: Callable[[Kind, Sequence[int]], None],
    on_change: Callable[[], None],
) -> None:
    """A link that is hit counts as unusable at once, so that LDP stops attracting labelled packets to it.

    `on_change` says that the data plane's problems may differ.
    """
    changed, paused_until = asyncio.Event(), 0.0

    def on_events() -> None:
        datagrams = events.read()
        if datagrams is None:
            events.discard()
        # A new qdisc undoes nothing. Each attempt to attach a filter announces one, and would cause the next attempt.
        if datagrams is None or any(kind != c.RTM_NEWQDISC for data in datagrams for kind, *_ in split(data)):
            changed.set()

    def on_lost(kind: Kind, keys: Sequence[int]) -> None:
        nonlocal paused_until
        paused_until = time.monotonic() + _PAUSE_SECONDS
        log.warning("installing %d entries again, whose routes were removed or replaced", len(keys))
        install_again(kind, keys)

    plane.on_lost = on_lost
    events = Events(_GROUPS, 1 << 16, on_events)
    changed.set()  # for what happened while we started
    with contextlib.closing(events):
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(events.run())
            tasks.create_task(plane.watch(changed.set))
            while True:
                await changed.wait()
                await asyncio.sleep(_SETTLE_SECONDS)
                changed.clear()
                is_detached = interfaces.check() or plane.needs_repair()
                if (delay := _REPAIR_SECONDS if is_detached else paused_until - time.monotonic()) > 0:
                    on_change()
                    await asyncio.sleep(delay)
                plane.repair()
                plane.circuits.repair()
                interfaces.retry_failures()
                interfaces.check()
                on_change()
