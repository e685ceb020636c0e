"""The MAC addresses of the next hops in use.

Labelled packets bypass the kernel's neighbour table, so nothing would make it resolve a next hop or notice that one has
changed. We ask it to, by marking the entries as used, and pass on what it finds.
"""

import asyncio
import logging
from collections.abc import Callable, Collection

from forwarding.api import Interface, NextHop
from forwarding.dataplane import Dataplane, DataplaneError
from forwarding.host.links import Host, address_text
from forwarding.netlink import constants as c
from forwarding.netlink.events import Events
from forwarding.netlink.messages import Neighbor, decode_neighbor, encode_neighbor
from forwarding.netlink.socket import Netlink, NetlinkError, split

log = logging.getLogger(__name__)

RETRY_SECONDS = 1.0
_GRACE_RETRIES = 2  # a flushed entry looks like a failed one, so a known address is kept while we ask again

Place = tuple[int, bytes]  # ifindex and address


class Neighbors:
    def __init__(self, host: Host, plane: Dataplane, netlink: Netlink) -> None:
        self._host, self._plane, self._netlink = host, plane, netlink
        self._macs: dict[Place, bytes | None] = {}
        self._retries: dict[Place, int] = {}  # of those that the kernel has no valid entry for
        self._refusals: dict[Place, str] = {}  # why the data plane did not take an address; these are retried too
        self._unresolved = asyncio.Event()
        self._events = Events([c.RTNLGRP_NEIGH] if plane.needs_neighbours else [], 1 << 20, self._catch_up)
        self.watchers: list[Callable[[], None]] = []  # told when a next hop gains or loses its address
        host.interfaces.watch(self._interfaces_changed)

    def why_unreachable(self, hop: NextHop) -> str:
        """Why the data plane cannot reach a hop, or nothing. From now on the hop is followed."""
        if not self._plane.needs_neighbours or not hop.address:
            return ""
        link = self._host.interfaces[hop.ifindex]
        # Ethernet needs an address even with ARP off. The kernel has the operator's, or else the link's own.
        if link.loopback or not (link.arp or len(link.mac) == 6):
            return ""
        place = hop.ifindex, hop.address
        if place not in self._macs:
            self._macs[place] = None
            self._ask(place)
        if place in self._refusals:
            return self._refusals[place]
        if self._macs[place] is None:
            return f"{address_text(hop.address)} does not answer on {self._host.name(hop.ifindex)}"
        return ""

    def retain(self, hops: Collection[NextHop]) -> None:
        """Stop following all other hops."""
        for place in self._macs.keys() - {(hop.ifindex, hop.address) for hop in hops}:
            self._set(place, None)
            del self._macs[place]
            self._retries.pop(place, None)

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._events.run())
            while True:
                await self._unresolved.wait()
                await asyncio.sleep(RETRY_SECONDS)
                self._retries = {place: count + 1 for place, count in self._retries.items()}
                self._tell([self._ask(place) for place in list(self._retries)])
                if not self._retries:
                    self._unresolved.clear()

    def close(self) -> None:
        self._events.close()

    def _catch_up(self) -> None:
        datagrams = self._events.take()
        if datagrams is None:
            self._events.discard()
            self._tell([self._ask(place) for place in self._macs])
            return
        events = [decode_neighbor(payload) for data in datagrams for _, _, _, payload in split(data)]
        places = {(event.ifindex, event.address): event for event in events}
        # A failure that we already know of waits for the timer, or asking again would never pause.
        news = [p for p, event in places.items() if p in self._macs and (event.mac or p not in self._retries)]
        self._tell([self._ask(place) for place in news])

    def _interfaces_changed(self, before: dict[int, Interface | None]) -> None:
        self._tell([self._ask(place) for place in self._macs if place[0] in before])

    def _ask(self, place: Place) -> bool:
        """Read a next hop's entry, have it confirmed if it is not fresh, and return whether its usability changed."""
        interface = self._host.interfaces.get(place[0])
        if not interface or not interface.up:
            self._retries.pop(place, None)
            return self._set(place, None)
        entry = self._request(c.RTM_GETNEIGH, 0, place, 0)
        if entry is None or entry.state in (0, c.NUD_STALE, c.NUD_FAILED):
            self._request(c.RTM_NEWNEIGH, c.NLM_F_CREATE, place, c.NTF_USE)
        if entry and entry.mac:
            self._retries.pop(place, None)
            return self._set(place, entry.mac)
        self._unresolved.set()
        return self._retries.setdefault(place, 0) >= _GRACE_RETRIES and self._set(place, None)

    def _request(self, kind: int, flags: int, place: Place, entry_flags: int) -> Neighbor | None:
        ifindex, address = place
        payload = encode_neighbor(ifindex, address, entry_flags)
        try:
            return next(map(decode_neighbor, self._netlink.request(kind, flags, payload)), None)
        except NetlinkError as error:  # there is no such entry, or no such link any more
            log.debug("neighbour %s: %s", address_text(address), error.strerror)
            return None

    def _set(self, place: Place, mac: bytes | None) -> bool:
        old, refusal = self._macs[place], self._refusals.pop(place, None)
        if mac != old:
            try:
                self._plane.set_neighbour(*place, mac)
            except DataplaneError as error:
                mac, self._refusals[place], self._retries[place] = None, str(error), 0
                self._unresolved.set()
            self._macs[place] = mac
        return (mac is None) != (old is None) or self._refusals.get(place) != refusal

    def _tell(self, changes: list[bool]) -> None:
        if any(changes):
            for watcher in self.watchers:
                watcher()
