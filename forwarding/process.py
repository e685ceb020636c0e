"""The forwarding process: builds the manager's parts in the order that lets a restart go unnoticed, and links them."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Coroutine
from pathlib import Path
from typing import Any, NamedTuple

from forwarding import api
from forwarding.api.bgp import ReadBgpRoutes
from forwarding.api.inspection import OamRequest
from forwarding.api.label_record import read_record
from forwarding.api.pseudowires import ReadTraffic
from forwarding.dataplane import Dataplane, DataplaneError
from forwarding.dataplane.choose import open_dataplane
from forwarding.host.closed_ports import ClosedPorts, follow_circuits
from forwarding.host.diagnosis import host_problems
from forwarding.host.interface_journal import InterfaceJournal
from forwarding.host.links import Host
from forwarding.host.neighbors import Neighbors
from forwarding.journal_file import JournalFile, UnknownFormatError
from forwarding.lfib.inspection import Inspector
from forwarding.lfib.manager import LfibManager, Tables
from forwarding.lfib.repair import keep_repaired
from forwarding.netlink.socket import Netlink
from forwarding.reconciler import HostReconciler
from forwarding.rib.feed import RouteFeed
from forwarding.rib.selection import Rib
from forwarding.rib.zebra.leftovers import socket_journal
from ipc import process
from ipc.calls import LinkDownError, RefusedError
from ipc.fec_table import FecIndex
from ipc.link import Link
from ipc.settings import Role, Settings

log = logging.getLogger(__name__)

LDP_WAIT_SECONDS = 30.0  # for LDP's bindings after a restart, while the adopted entries keep forwarding
_AGENT_LINGER_SECONDS = 0.003  # a new route reaches the wire before the agent wakes up for it
_BINDINGS_LAG_SECONDS = 0.1  # by which changed labels may follow what LDP sent after it had changed them
_CLEANUP_SECONDS = 10.0
_MAX_PROBLEMS = 100
_PAUSE_PER_STATUS = 50  # times the time that an update took, which grows with the links and pseudowires


class Journals(NamedTuple):
    """The files that say what we have changed on the host, besides those of the data plane."""

    interfaces: InterfaceJournal
    ports: ClosedPorts
    zebra: JournalFile[str]


def open_journals(state_dir: Path) -> Journals:
    """Read them, and close the circuits in case nothing has since the boot. Raises UnknownFormatError."""
    ports = ClosedPorts(state_dir)
    ports.close_again()
    return Journals(InterfaceJournal(state_dir), ports, socket_journal(state_dir))


async def main(settings: Settings) -> None:
    index = FecIndex()
    try:
        journals = open_journals(Path(settings.state_dir))
        plane = open_dataplane(settings.dataplane, Path(settings.state_dir), index)
    except (DataplaneError, UnknownFormatError) as error:
        raise process.FatalError(str(error)) from None
    log.info("data plane: %s (%s)", plane.name, plane.reason)
    if plane.is_waiting:
        log.info("an earlier run left another data plane or other maps, which forward until ours has all entries")
    manager = Manager(settings, plane, journals, index)
    try:
        await manager.run()
    except asyncio.CancelledError:  # after an error all stays as it is, for the next process to adopt
        await manager.leave_zebra()
        manager.stop()
        raise


class Manager:
    """The forwarding manager: owns its parts, and its links to the other processes."""

    def __init__(self, settings: Settings, plane: Dataplane, journals: Journals, index: FecIndex) -> None:
        self._settings, self._plane, self._journals = settings, plane, journals
        self._netlink = Netlink()
        self._host, self._rib = Host(self._netlink), Rib(index)
        # Neighbors hears first of a link that fails: removing its neighbours is what moves the traffic.
        self._neighbors = Neighbors(self._host, plane, self._netlink)
        self._feed = RouteFeed(self._host, self._rib)
        tables = self._tables = Tables(index, plane.last_in_label)
        self._ip_state = api.ip_state_table()
        self._reconciler: HostReconciler | None = None
        self._lfib: LfibManager | None = None
        self._converged, self._knows_ldp = asyncio.Event(), False
        self._status_due, self._cleanup_due = asyncio.Event(), asyncio.Event()
        self._host_problems: list[str] | None = None  # finding them takes a look at every MPLS interface
        self._tasks = asyncio.TaskGroup()

        pseudowires, signalling = tables.pseudowires, tables.signalling
        me, host = Role.FORWARDING, self._host.tables
        # Changes go out in the order in which the links are made, and LDP is the most urgent.
        self._labels = Link(
            me,
            Role.LDP_LABELS,
            publishes=[*host, *self._rib.tables, *tables.pool.tables, signalling.local_ends],
            mirrors=[*tables.ldp.tables, signalling.bindings],
            receives=api.CatchUp,
            on_message=self._catch_up,
            on_synced=self._on_ldp_synced,
        )
        self._agent = Link(
            me,
            Role.AGENT,
            publishes=[
                *host,
                *self._rib.tables,
                *tables.state.tables,
                self._ip_state,
                *tables.bgp.tables,
                pseudowires.states,
            ],
            mirrors=[*tables.config.tables, pseudowires.config],
            receives=api.AgentRequest | ReadBgpRoutes | ReadTraffic,
            on_message=self._answer_agent,
            on_settle=lambda: self._lfib.settle() if self._lfib else None,
            on_synced=self._on_configured,
            linger=_AGENT_LINGER_SECONDS,
            held=True,  # a snapshot without LDP's entries would look as if they had gone
        )
        self._wire = Link(
            me, Role.LDP_WIRE, publishes=[*host, *tables.unusable.tables], mirrors=[tables.igp_synchronized]
        )
        self._oam = Link(
            me,
            Role.OAM,
            publishes=[*host, tables.mpls_mtus, pseudowires.states],
            receives=OamRequest,
            on_message=lambda request: Inspector(self._require_lfib()).answer(request),
            held=True,
        )

    async def run(self) -> None:
        """Read the host, wait for the configuration and LDP's bindings, program the data plane, and keep it so."""
        async with self._tasks:
            self._start(self._host.events.run())
            self._start(self._wire.run(self._settings.run_dir))
            await self._feed.read_all()
            self._start(self._feed.run())
            self._start(self._neighbors.run())
            for link in (self._labels, self._agent, self._oam):
                self._start(link.run(self._settings.run_dir))
            self._start(self._run_renewals())
            await self._agent.wait_synced()
            try:
                await asyncio.wait_for(self._labels.wait_synced(), LDP_WAIT_SECONDS)
            except TimeoutError:
                with contextlib.suppress(OSError, ValueError):
                    self._tables.ldp.claimed.value = read_record(Path(self._settings.state_dir)).ranges
            await self._converge()
            with contextlib.suppress(LinkDownError):
                await self._agent.settle()  # so that the first Get finds our state
            process.ready()

    async def leave_zebra(self) -> None:
        """Take our labels off zebra's routes, unless graceful restart wants them kept."""
        if self._lfib:
            await self._lfib.zebra.close(self._keeps_forwarding())

    def stop(self) -> None:
        """Undo our changes to the host, unless graceful restart wants them kept. The circuits stay closed."""
        keep = self._keeps_forwarding()
        self._journals.ports.close_again()
        with contextlib.ExitStack() as then:
            then.callback(self._plane.close, keep_forwarding=keep)
            if keep:
                why = "graceful restart is on" if self._knows_ldp else "graceful restart may be on"
                log.info("%s: the data plane, addresses and static routes stay as they are", why)
                return
            self._journals.zebra.save(None)
            then.callback(self._plane.circuits.unload, keep_closed=True)
            if self._reconciler:
                self._reconciler.restore()  # first, since the host's events that it reads may reach the data plane

    def _keeps_forwarding(self) -> bool:
        """Whether a stop leaves the data plane. One that was found forwarding stays until LDP has said otherwise."""
        if self._knows_ldp:
            return self._tables.ldp.settings.value.keep_at_stop
        return self._plane.adopted or self._plane.is_waiting

    def _on_ldp_synced(self) -> None:
        self._knows_ldp = True

    def _start(self, work: Coroutine[Any, Any, None]) -> None:
        self._tasks.create_task(work)

    def _on_configured(self) -> None:
        """Tell the agent what the data plane can do and, the first time, start to apply the configuration."""
        plane = self._plane
        limits = plane.max_paths, plane.max_labels, plane.last_in_label
        self._agent.send(api.Capabilities(plane.name, plane.unsupported, *limits))
        if self._reconciler is None:
            self._tables.pool.publish()
            follow_circuits(self._journals.ports, self._tables.pseudowires.config, self._tables.config, self._host)
            zebra_socket = self._tables.config.zebra_socket
            zebra_socket.watch(lambda _: self._journals.zebra.save(zebra_socket.value))
            self._journals.zebra.save(zebra_socket.value)
            self._reconciler = HostReconciler(
                self._host,
                self._rib,
                self._feed,
                self._tables.config,
                self._ip_state,
                self._netlink,
                self._journals.interfaces,
            )
            self._reconciler.on_applied = self._status_due.set
            self._start(self._reconciler.run())

    async def _converge(self) -> None:
        """Build the LFIB and install it, and only then let the agent and LSP ping see our tables."""
        tables = self._tables
        lfib = self._lfib = LfibManager(tables, self._host, self._rib, self._neighbors, self._plane, self._netlink)
        self._rib.on_regrouped = lfib.nexthop_moved
        await lfib.converge()
        for work in (self._plane.run(), lfib.zebra.run(), lfib.bgp.run()):
            self._start(work)
        await lfib.pseudowires.converge(lambda: 0)
        await lfib.take_over()
        self._converged.set()  # requests are refused until now, since their answers would lack what is not yet adopted
        lfib.pseudowires.on_problems = self._status_due.set
        # Events follow the cells, so that a client which reads state on an event finds it changed.
        later = asyncio.get_running_loop().call_later
        lfib.join.on_events = lambda events: later(2 * _AGENT_LINGER_SECONDS, self._agent.send, events)
        self._update_status()
        tables.unusable.complete.value = True
        for table in (tables.ldp.settings, tables.config.mpls_interfaces, tables.unusable.reasons, tables.bgp.zebra):
            table.watch(lambda _: self._doubt_host())
        self._host.on_setting = self._doubt_host
        for columns in (self._rib.table, self._rib.bgp_table, tables.state.ldp):
            columns.watch(lambda *_: self._cleanup_due.set())
        for rows in (tables.state.static, tables.state.status):  # a new problem may be one that a retry solves
            rows.watch(lambda _: self._cleanup_due.set())
        tables.state.static.watch(lambda _: self._status_due.set() if tables.state.route_lsps else None)
        self._cleanup_due.set()
        self._agent.release()
        self._oam.release()
        for work in (lfib.join.run(), self._run_status_updates(), self._run_cleanups(lfib), lfib.pseudowires.run()):
            self._start(work)
        self._start(keep_repaired(self._plane, lfib.interfaces, lfib.install_again, self._doubt_host))

    def _require_lfib(self) -> LfibManager:
        if self._lfib is None or not self._converged.is_set():
            raise RefusedError("the forwarding manager is still waiting for its configuration and LDP's bindings")
        return self._lfib

    def _answer_agent(self, request: api.AgentRequest | ReadBgpRoutes | ReadTraffic) -> object:
        lfib = self._require_lfib()
        assert self._reconciler
        match request:
            case api.ReadCounters():
                return lfib.counters(request)
            case ReadTraffic():
                return lfib.pseudowires.traffic()
            case ReadBgpRoutes():
                return lfib.bgp.read(request)
            case api.ReadDrops():
                return self._plane.drops()
            case api.ReadStatistics(ifindexes):
                self._reconciler.interfaces.read_state(ifindexes)
                found = self._host.statistics()
                return found if ifindexes is None else {each: found[each] for each in ifindexes if each in found}
            case api.ReadStatus():
                self._update_status()
                return None

    async def _catch_up(self, request: api.CatchUp) -> None:
        await self._converged.wait()
        if self._plane.follows_labels_slowly and not request.installed:
            await asyncio.sleep(_BINDINGS_LAG_SECONDS)
        if self._plane.follows_labels_slowly or request.installed:
            await self._require_lfib().catch_up()

    async def _run_renewals(self) -> None:
        """Pass LDP's deadline on. Entries that have expired stay so until they are up to date."""
        deadline, given, changed = self._tables.ldp.deadline, self._plane.adopted_deadline_ns, asyncio.Event()
        deadline.watch(lambda _: changed.set())
        await self._agent.wait_synced()  # without it nothing is updated, for however long it is away
        while True:
            await changed.wait()
            changed.clear()
            if 0 < given < time.monotonic_ns():
                await self._labels.wait_synced()
                await asyncio.sleep(_BINDINGS_LAG_SECONDS)
                await self._catch_up(api.CatchUp(installed=True))
            if given := deadline.value:
                self._plane.expire_at(given)

    async def _run_status_updates(self) -> None:
        while True:
            await self._status_due.wait()
            await asyncio.sleep(0.1)
            began = time.thread_time()
            self._update_status(self._host_problems)
            await asyncio.sleep(_PAUSE_PER_STATUS * (time.thread_time() - began))

    async def _run_cleanups(self, lfib: LfibManager) -> None:
        """Collect garbage and retry failures a while after each change. An idle router has no timer."""
        while True:
            await self._cleanup_due.wait()
            await asyncio.sleep(_CLEANUP_SECONDS)
            self._cleanup_due.clear()
            self._feed.collect_garbage()
            if lfib.collect_and_retry():
                self._cleanup_due.set()
            self._update_status()

    def _doubt_host(self) -> None:
        self._host_problems = None
        self._status_due.set()

    def _update_status(self, of_host: list[str] | None = None) -> None:
        """Publish the data plane's name and the problems, and log those that are new. `of_host` are still valid."""
        assert self._lfib and self._reconciler
        self._status_due.clear()
        if of_host is None:
            of_host = self._host_problems = host_problems(self._plane, self._host, self._tables.mpls_mtus)
        problems = of_host.copy()
        if starved := self._tables.ldp.settings.value.starved_fecs:
            problems.append("the labels for LDP are exhausted: widen a label block or add one")
        problems += filter(None, [self._tables.ldp.settings.value.problem])
        problems += self._lfib.problems() + self._reconciler.problems() + self._journals.ports.problems
        if len(problems) > _MAX_PROBLEMS:
            problems[_MAX_PROBLEMS:] = [f"and {len(problems) - _MAX_PROBLEMS} more"]
        status = api.Status(self._plane.name, self._plane.reason, tuple(problems), starved)
        known = self._tables.state.status.value
        for problem in problems:
            if not known or problem not in known.problems:
                log.warning("%s", problem)
        self._tables.state.status.value = status
