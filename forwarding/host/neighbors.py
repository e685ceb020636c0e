"""The MAC addresses of the next hops in use.

Labelled packets bypass the kernel's neighbour table, so nothing would make it resolve a next hop or notice that one has
changed. We ask it to, by marking the entries as used, and pass on what it finds.
"""

import asyncio
import logging
import struct
from collections.abc import Callable, Collection
from typing import Protocol

from forwarding.addresses import address_text
from forwarding.api import Interface, NextHop
from forwarding.dataplane import DataplaneError
from forwarding.host.links import Host
from forwarding.netlink import constants as c
from forwarding.netlink.attributes import attr, unpack
from forwarding.netlink.events import Events
from forwarding.netlink.messages import decode_neighbor, encode_neighbor
from forwarding.netlink.socket import Netlink, NetlinkError, split

log = logging.getLogger(__name__)

RETRY_SECONDS = 1.0
_GRACE_RETRIES = 2  # a flushed entry looks like a failed one, so a known address is kept while we ask again
_ENTRY_FLAGS = struct.Struct("=10xBx")  # in an ndmsg
_NTF_EXT_LEARNED, _NDA_FLAGS_EXT = 0x10, 15

_Key = tuple[int, bytes]  # ifindex and address


class NeighborUser(Protocol):
    """What takes the MAC addresses: a data plane, or its circuits."""

    @property
    def needs_neighbors(self) -> bool: ...

    def set_neighbor(self, ifindex: int, address: bytes, mac: bytes | None) -> None: ...


class Neighbors:
    """Has the kernel resolve the next hops in use, and gives their MAC addresses to the data plane."""

    def __init__(self, host: Host, plane: NeighborUser, netlink: Netlink) -> None:
        self._host, self._plane, self._netlink = host, plane, netlink
        self._macs: dict[_Key, bytes | None] = {}
        self._retries: dict[_Key, int] = {}  # of those that the kernel has no valid entry for
        self._refusals: dict[_Key, str] = {}  # why the data plane did not take an address; these are retried too
        self._unresolved = asyncio.Event()
        self._events = Events([], 1 << 20, self._process_events)
        self.watchers: list[Callable[[], None]] = []  # told when a next hop gains or loses its address
        self.users: list[Callable[[], Collection[NextHop]]] = []  # each gives hops that `retain` must keep too
        host.interfaces.watch(self._interfaces_changed)

    def follow(self, hop: NextHop) -> None:
        """Resolve a next hop from now on, if the data plane needs that."""
        if self._needs_mac(hop) and (key := (hop.ifindex, hop.address)) not in self._macs:
            self._events.join(c.RTNLGRP_NEIGH)
            self._macs[key] = None
            self._refresh(key)

    def why_unreachable(self, hop: NextHop) -> str:
        """Why the data plane cannot reach a next hop that is followed; empty if it can."""
        if not self._needs_mac(hop):
            return ""
        key = hop.ifindex, hop.address
        if key in self._refusals:
            return self._refusals[key]
        if self._macs.get(key) is None:
            return f"{address_text(hop.address)} does not answer on {self._host.name(hop.ifindex)}"
        return ""

    def solicit(self, hop: NextHop) -> None:
        """Have the kernel resolve a next hop that may soon be used, without following it."""
        if self._plane.needs_neighbors and self._host.interfaces[hop.ifindex].arp:
            self._look_up((hop.ifindex, hop.address))

    def retain(self, hops: Collection[NextHop]) -> None:
        """Stop following all other hops."""
        wanted = set(hops).union(*(user() for user in self.users))
        for key in self._macs.keys() - {(hop.ifindex, hop.address) for hop in wanted}:
            self._set_mac(key, None)
            del self._macs[key]
            self._retries.pop(key, None)

    async def run(self) -> None:
        """Follow neighbour events, and keep asking for the next hops that are unresolved."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._events.run())
            while True:
                await self._unresolved.wait()
                await asyncio.sleep(RETRY_SECONDS)
                self._retries = {key: count + 1 for key, count in self._retries.items()}
                self._notify_if_changed([self._refresh(key) for key in list(self._retries)])
                if not self._retries:
                    self._unresolved.clear()

    def close(self) -> None:
        self._events.close()

    def _needs_mac(self, hop: NextHop) -> bool:
        link = self._host.interfaces.get(hop.ifindex)
        if not (self._plane.needs_neighbors and hop.address and link):
            return False
        # Ethernet needs an address even with ARP off. The kernel has the operator's, or else the link's own.
        return not link.loopback and (link.arp or len(link.mac) == 6)

    def _process_events(self) -> None:
        datagrams = self._events.read()
        if datagrams is None:
            self._events.discard()
            self._notify_if_changed([self._refresh(key) for key in self._macs])
            return
        events = [decode_neighbor(payload) for data in datagrams for _, _, _, payload in split(data)]
        latest = {(event.ifindex, event.address): event for event in events}
        # A failure that we already know of waits for the timer, or asking again would never pause.
        changed = [k for k, event in latest.items() if k in self._macs and (event.mac or k not in self._retries)]
        self._notify_if_changed([self._refresh(key) for key in changed])

    def _interfaces_changed(self, before: dict[int, Interface | None]) -> None:
        self._notify_if_changed([self._refresh(key) for key in self._macs if key[0] in before])

    def _refresh(self, key: _Key) -> bool:
        """Pass on a next hop's address, and return whether its usability changed."""
        interface = self._host.interfaces.get(key[0])
        if not interface or not interface.up:
            self._retries.pop(key, None)
            return self._set_mac(key, None)
        if mac := self._look_up(key):
            self._retries.pop(key, None)
            return self._set_mac(key, mac)
        self._unresolved.set()
        return self._retries.setdefault(key, 0) >= _GRACE_RETRIES and self._set_mac(key, None)

    def _look_up(self, key: _Key) -> bytes:
        """The MAC address in the kernel's entry, if any. An entry that is missing or not fresh is marked as used.

        That would make a permanent entry dynamic, and clears each flag that the request does not repeat.
        """
        reply = self._request(c.RTM_GETNEIGH, 0, key)
        if not reply:
            self._request(c.RTM_NEWNEIGH, c.NLM_F_CREATE | c.NLM_F_EXCL, key, c.NTF_USE)
            return b""
        entry = decode_neighbor(reply)
        if entry.state in (0, c.NUD_STALE, c.NUD_FAILED):
            (flags,), attributes = unpack(_ENTRY_FLAGS, reply)
            more_flags = attr(_NDA_FLAGS_EXT, attributes[_NDA_FLAGS_EXT]) if _NDA_FLAGS_EXT in attributes else b""
            self._request(c.RTM_NEWNEIGH, c.NLM_F_CREATE, key, c.NTF_USE | flags & _NTF_EXT_LEARNED, more_flags)
        return entry.mac

    def _request(self, kind: int, flags: int, key: _Key, entry_flags: int = 0, attributes: bytes = b"") -> bytes:
        """Send a request about one entry, and return the kernel's reply if there is one."""
        try:
            return b"".join(self._netlink.request(kind, flags, encode_neighbor(*key, entry_flags) + attributes))
        except NetlinkError as error:  # there is no such entry, or no such link any more
            log.debug("neighbour %s: %s", address_text(key[1]), error.strerror)
            return b""

    def _set_mac(self, key: _Key, mac: bytes | None) -> bool:
        """Give a next hop's address to the data plane, and return whether `why_unreachable` changes by that."""
        old, refusal = self._macs[key], self._refusals.pop(key, None)
        if mac != old:
            try:
                self._plane.set_neighbor(*key, mac)
            except DataplaneError as error:
                mac, self._refusals[key], self._retries[key] = None, str(error), 0
                self._unresolved.set()
            self._macs[key] = mac
        return (mac is None) != (old is None) or self._refusals.get(key) != refusal

    def _notify_if_changed(self, changes: list[bool]) -> None:
        if any(changes):
            for watcher in self.watchers:
                watcher()
