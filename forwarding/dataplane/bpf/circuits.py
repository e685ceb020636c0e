"""Keeps the pseudowire programs loaded while they are needed, on the right links and with the right entries."""

import asyncio
import contextlib
import struct
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path

from forwarding import api
from forwarding.api.pseudowires import Traffic
from forwarding.dataplane import DataplaneError
from forwarding.dataplane.bpf.circuit_links import Role
from forwarding.dataplane.bpf.circuit_programs import PseudowirePlane, remove_from_host
from forwarding.dataplane.pseudowires import Entry
from forwarding.host.neighbors import Neighbors
from forwarding.lfib.manager import LfibManager
from forwarding.lfib.pseudowires.tunnels import Tunnel
from forwarding.netlink import constants as c
from forwarding.netlink.events import Events
from forwarding.netlink.socket import Netlink, split

_RETRY_SECONDS = 2.0  # as for the data plane's own filters, a script gets time to add a qdisc of its own
_TC_IFINDEX = struct.Struct("=4xi")  # in a tcmsg
_ETHERNET_ADDRESS = 6


class PseudowireInstaller:
    """Installs the entries of circuits, and retries what fails. `on_changed` gets the links whose obstacle changed."""

    needs_neighbors = True

    def __init__(
        self, lfib: LfibManager, mpls: api.MplsInterfaces, state_dir: Path, on_changed: Callable[[Iterable[int]], None]
    ) -> None:
        self._lfib, self._mpls, self._state_dir, self._on_changed = lfib, mpls, state_dir, on_changed
        self._dataplane = lfib.installer.plane
        self._plane: PseudowirePlane | None = None
        self._load_failure = "" if self._dataplane.forwards else api.NO_DATAPLANE
        self._failures: dict[int, str] = {}  # by link
        self._circuits: set[int] = set()
        self._retry_due = asyncio.Event()
        self._events = Events([c.RTNLGRP_TC], 1 << 18, self._process_tc_events)
        self._netlink = Netlink()
        self._neighbors: Neighbors | None = None
        if self._dataplane.forwards and not self._dataplane.needs_neighbors:
            self._neighbors = Neighbors(lfib.host, self, self._netlink)
            self._neighbors.watchers.append(lambda: on_changed(list(self._circuits)))

    async def run(self) -> None:
        """Notice filters that other programs remove, and try again a while after each failure."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._events.run())
            if self._neighbors:
                tasks.create_task(self._neighbors.run())
            while True:
                await self._retry_due.wait()
                await asyncio.sleep(_RETRY_SECONDS)
                self._retry_due.clear()
                failed, self._failures = self._failures, {}
                self._on_changed(failed)

    def load(self) -> bool:
        """Load the programs if they are not loaded, and return whether that changes every circuit's obstacle."""
        if self._plane or not self._dataplane.forwards or self._retry_due.is_set():
            return False
        before = self._load_failure
        try:
            self._plane, self._load_failure = PseudowirePlane(self._state_dir, self._dataplane), ""
        except DataplaneError as error:
            self._load_failure = f"pseudowires cannot be forwarded: {error}"
            self._retry_due.set()
        return self._load_failure != before

    def unload(self, keep_forwarding: bool = False) -> None:
        if self._neighbors and not keep_forwarding:
            self._neighbors.retain(())
        if self._plane:
            self._plane.close()
        self._plane, self._failures, self._circuits = None, {}, set()
        if not keep_forwarding:
            remove_from_host(self._state_dir, self._dataplane)

    def attach_circuit(self, ifindex: int | None) -> str:
        """Take a link's frames away from the host. Returns why the data plane cannot forward them, if so."""
        if ifindex is None or self._plane is None:
            return self._load_failure
        self._circuits.add(ifindex)
        return self._attach(ifindex, Role.CIRCUIT)

    def set_entry(self, ifindex: int, entry: Entry) -> str:
        """Returns why that failed; empty if it did not."""
        try:
            if self._plane:
                self._plane.entries.set(ifindex, entry)
        except DataplaneError as error:
            return self._fail(ifindex, str(error))
        return ""

    def remove_entry(self, ifindex: int) -> None:
        """Stop forwarding a circuit. The link is restored by `detach_unused`."""
        self._circuits.discard(ifindex)
        self._failures.pop(ifindex, None)
        if self._plane:
            self._plane.entries.remove(ifindex)

    def attach_core(self) -> None:
        """Take pseudowire frames on every link that accepts labels."""
        links = self._lfib.host.interfaces
        for ifindex in self._core():
            self._attach(ifindex, Role.CORE if len(links[ifindex].mac) == _ETHERNET_ADDRESS else Role.CORE_TUNNEL)

    def detach_unused(self) -> bool:
        """Restore one link that has no role any more, with what an earlier process left. False if there is none."""
        unused = self._plane.attached() - self._circuits - self._core() if self._plane else set()
        if self._plane and unused:
            self.remove_entry(ifindex := unused.pop())
            self._plane.links.detach(ifindex)
            return True
        return False

    def follow_neighbors(self, tunnels: Collection[Tunnel]) -> None:
        """Resolve the next hops of these tunnels and no others, if the data plane resolves none itself."""
        if self._neighbors:
            hops = {api.NextHop(path.ifindex, path.address) for tunnel in tunnels for path in tunnel.paths}
            for hop in hops:
                self._why_unreachable(hop)
            self._neighbors.retain(hops)

    def why_unreachable(self, tunnel: Tunnel) -> str:
        """Why the programs can use none of a tunnel's paths, although the data plane has them."""
        reasons = [self._why_unreachable(api.NextHop(path.ifindex, path.address)) for path in tunnel.paths]
        return reasons[0] if reasons and all(reasons) else ""

    def set_neighbor(self, ifindex: int, address: bytes, mac: bytes | None) -> None:
        if self._plane:
            self._plane.neighbors.update(ifindex, address, mac)

    def traffic(self) -> Mapping[int, tuple[Traffic, int]]:
        return self._plane.entries.traffic() if self._plane else {}

    def problems(self) -> list[str]:
        if not self._dataplane.forwards:
            return []
        of_core = [reason for ifindex, reason in self._failures.items() if ifindex not in self._circuits]
        of_veth = self._plane.problem() if self._plane and self._neighbors else ""
        return list(filter(None, (self._load_failure, of_veth, *of_core)))

    def _why_unreachable(self, hop: api.NextHop) -> str:
        known = self._plane and hop.ifindex in self._lfib.host.interfaces
        return self._neighbors.why_unreachable(hop) if self._neighbors and known else ""

    def _core(self) -> set[int]:
        links = self._lfib.host.interfaces
        return {i for i in self._mpls.mtus if i in links and not links[i].loopback} - self._circuits

    def _attach(self, ifindex: int, role: Role) -> str:
        if self._plane and ifindex not in self._failures:
            try:
                self._plane.attach(ifindex, role)
            except DataplaneError as error:
                self._fail(ifindex, f"pseudowires cannot attach to {self._lfib.host.name(ifindex)}: {error}")
        return self._failures.get(ifindex, "")

    def _fail(self, ifindex: int, reason: str) -> str:
        self._failures[ifindex] = reason
        self._retry_due.set()
        return reason

    def _process_tc_events(self) -> None:
        datagrams = self._events.read()
        if datagrams is None:
            self._events.discard()
        if self._plane is None:
            return
        links, deletions = self._plane.links, (c.RTM_DELQDISC, c.RTM_DELTFILTER)
        events = (event for data in datagrams or () for event in split(data))
        touched = {_TC_IFINDEX.unpack_from(body)[0] for kind, _, _, body in events if kind in deletions}
        suspects = (self._circuits | self._core()) & links.roles.keys() if touched or datagrams is None else set()
        with contextlib.suppress(OSError):
            for ifindex in suspects if datagrams is None else suspects & touched:
                if not links.is_intact(ifindex):
                    self._fail(
                        ifindex, f"the tc filters for pseudowires on {self._lfib.host.name(ifindex)} were removed"
                    )
                    self._on_changed([ifindex])
