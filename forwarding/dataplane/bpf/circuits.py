"""Pseudowires by the programs of pseudowire.c, which run beside either real data plane."""

import asyncio
import contextlib
import socket
import struct
from collections.abc import Iterator, Mapping
from pathlib import Path

from forwarding.api import NO_DATAPLANE, Interface
from forwarding.api.pseudowires import Traffic
from forwarding.dataplane import DataplaneError
from forwarding.dataplane.bpf.circuit_links import JOURNAL, PseudowireLinks, Role
from forwarding.dataplane.bpf.circuit_programs import Beside, CircuitPrograms
from forwarding.dataplane.bpf.maps.layout import ETH_ALEN
from forwarding.dataplane.bpf.veth import VethPair
from forwarding.dataplane.circuits import Circuits, Entry
from forwarding.netlink import constants as c
from forwarding.netlink.events import Events
from forwarding.netlink.socket import split

_RETRY_SECONDS = 2.0  # as for the data plane's own filters, a script gets time to add a qdisc of its own
_TC_IFINDEX = struct.Struct("=4xi")  # in a tcmsg


class BpfCircuits(Circuits):
    """Keeps the programs loaded while they are needed, on the right links and with the right entries.

    Without the programs, as beside no data plane, it only keeps the circuits closed.
    """

    def __init__(self, state_dir: Path, beside: Beside | None) -> None:
        self._state_dir, self._beside = state_dir, beside
        self._links: PseudowireLinks | None = None  # while there are pseudowires
        self._programs: CircuitPrograms | None = None
        self._load_failure = "" if beside else NO_DATAPLANE
        self._failures: dict[int, str] = {}  # by link
        self._circuits: set[int] = set()
        self._core: set[int] = set()
        self._deadline_ns, self._has_taken_over = 0, False
        self._retry_due = asyncio.Event()
        self._events = Events([], 1 << 18, self._process_tc_events)

    def close(self) -> None:
        """Release our descriptors. The programs keep forwarding."""
        self._events.close()
        self._release()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._events.run())
            while True:
                await self._retry_due.wait()
                await asyncio.sleep(_RETRY_SECONDS)
                self._retry_due.clear()
                failed, self._failures = self._failures, {}
                self.on_changed(failed)

    def load(self) -> bool:
        if self._programs or self._retry_due.is_set():
            return False
        before = self._load_failure
        self._events.join(c.RTNLGRP_TC)
        try:
            self._links = self._links or PseudowireLinks(self._state_dir)
            if self._beside:
                self._programs, self._load_failure = CircuitPrograms(self._links, self._beside), ""
                self.needs_neighbors = not self._beside.has_veth_and_neighbors
                self.expire_at(self._deadline_ns)
                if self._has_taken_over:  # loading failed until now
                    self._programs.take_over()
        except DataplaneError as error:
            self._load_failure = f"pseudowires cannot be forwarded: {error}"
            self._retry_due.set()
        return self._load_failure != before

    def take_over(self) -> bool:
        """As `Dataplane.take_over`. Returns whether the pseudowires need the veth pair."""
        self._has_taken_over = True
        if self._programs:
            self._programs.take_over()
        return self._programs is not None

    def unload(self, *, keep_closed: bool = False) -> None:
        self._release()
        if (self._state_dir / JOURNAL).exists():
            with contextlib.closing(PseudowireLinks(self._state_dir)) as links:
                had_programs = links.journal.plane is not None
                links.detach_all(close_circuits=keep_closed)
                if had_programs and not (self._beside and self._beside.has_veth_and_neighbors):
                    VethPair(links.netlink).remove()

    def attach(self, ifindex: int | None) -> str:
        if ifindex is None:
            return self._load_failure
        self._circuits.add(ifindex)
        failure = self._attach(ifindex, Role.CIRCUIT if self._programs else Role.CLOSED)
        return self._load_failure or failure

    def install(self, ifindex: int, entry: Entry) -> str:
        try:
            if self._programs:
                self._programs.entries.set(ifindex, entry)
        except DataplaneError as error:
            return self._fail(ifindex, str(error))
        return ""

    def remove(self, ifindex: int) -> None:
        self._circuits.discard(ifindex)
        self._failures.pop(ifindex, None)
        if self._programs:
            self._programs.entries.remove(ifindex)

    def set_core(self, links: Mapping[int, Interface]) -> None:
        self._core = set(links) if self._programs else set()
        for ifindex in self._core - self._circuits:
            self._attach(ifindex, Role.CORE if len(links[ifindex].mac) == ETH_ALEN else Role.CORE_TUNNEL)

    def detach_unused(self) -> Iterator[int]:
        ends = self._programs.ends if self._programs else ()
        if links := self._links:
            for ifindex in links.changed().difference(self._circuits, self._core, ends):
                self.remove(ifindex)
                links.detach(ifindex)
                yield ifindex

    def set_neighbor(self, ifindex: int, address: bytes, mac: bytes | None) -> None:
        if self._programs:
            self._programs.neighbors.update(ifindex, address, mac)

    def expire_at(self, deadline_ns: int) -> None:
        self._deadline_ns = deadline_ns
        if self._programs and deadline_ns:  # until one is given, that of an earlier process holds
            self._programs.expire_at(deadline_ns)

    def traffic(self) -> Mapping[int, tuple[Traffic, int]]:
        return self._programs.entries.traffic() if self._programs else {}

    def repair(self) -> None:
        if self._programs:
            self._programs.repair()

    def problems(self) -> list[str]:
        # A pseudowire shows the failure of its circuit, unless it has that of the programs to show.
        shown = self._circuits if self._programs else ()
        others = [reason for ifindex, reason in self._failures.items() if ifindex not in shown]
        of_veth = self._programs.problem() if self._programs else ""
        return list(filter(None, (self._load_failure if self._beside else "", of_veth, *others)))

    def _release(self) -> None:
        if self._programs:
            self._programs.close()
        if self._links:
            self._links.close()
        self._programs = self._links = None
        self._failures, self._circuits, self.needs_neighbors = {}, set(), False

    def _attach(self, ifindex: int, role: Role) -> str:
        if self._links and ifindex not in self._failures:
            try:
                (self._programs or self._links).attach(ifindex, role)
            except DataplaneError as error:
                self._fail(ifindex, f"pseudowires cannot attach to {_name(ifindex)}: {error}")
        return self._failures.get(ifindex, "")

    def _fail(self, ifindex: int, reason: str) -> str:
        self._failures[ifindex] = reason
        self._retry_due.set()
        return reason

    def _process_tc_events(self) -> None:
        datagrams = self._events.read()
        if datagrams is None:
            self._events.discard()
        if self._links is None:
            return
        links, deletions = self._links, (c.RTM_DELQDISC, c.RTM_DELTFILTER)
        events = (event for data in datagrams or () for event in split(data))
        touched = {_TC_IFINDEX.unpack_from(body)[0] for kind, _, _, body in events if kind in deletions}
        with contextlib.suppress(OSError):
            for ifindex in list(links.roles) if datagrams is None else touched & links.roles.keys():
                if (ifindex in self._circuits or ifindex in self._core) and not links.is_intact(ifindex):
                    self._fail(ifindex, f"the tc filters for pseudowires on {_name(ifindex)} were removed")
                    self.on_changed([ifindex])


def _name(ifindex: int) -> str:
    try:
        return socket.if_indextoname(ifindex)
    except OSError:
        return f"interface {ifindex}"
