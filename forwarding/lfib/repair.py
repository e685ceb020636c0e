"""Notices when another program undoes what the data plane set up, as a shaping script does, and redoes it."""

import asyncio
import contextlib

from forwarding.dataplane import Dataplane
from forwarding.lfib.mpls_interfaces import InterfaceInstaller
from forwarding.netlink import constants as c
from forwarding.netlink.events import Events

_GROUPS = (c.RTNLGRP_TC, c.RTNLGRP_MPLS_NETCONF, c.RTNLGRP_IPV4_RULE, c.RTNLGRP_IPV6_RULE)
_SETTLE_SECONDS = 0.02  # one look serves all the events of one command
_REPAIR_SECONDS = 2.0  # a script that has deleted a qdisc may be about to add its own, and would fail if ours were back


async def keep_repaired(plane: Dataplane, interfaces: InterfaceInstaller) -> None:
    """A link that is hit counts as unusable at once, so that LDP stops attracting labelled packets to it."""

    def on_events() -> None:
        events.discard()
        changed.set()

    changed = asyncio.Event()
    events = Events(_GROUPS, 1 << 16, on_events)
    with contextlib.closing(events):
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(events.run())
            while True:
                await changed.wait()
                await asyncio.sleep(_SETTLE_SECONDS)
                changed.clear()
                if interfaces.check() or plane.needs_repair():
                    await asyncio.sleep(_REPAIR_SECONDS)
                plane.repair()
                interfaces.retry_failures()
                interfaces.check()
