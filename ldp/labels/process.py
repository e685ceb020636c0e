"""The ldp-labels process: joins the distributor to its three links, its checkpoint and the clock."""

import asyncio
import random
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice
from math import inf
from pathlib import Path

from forwarding.api import FIRST_LABEL, CatchUp, label_ranges
from ipc.calls import LinkDownError
from ipc.link import Link
from ipc.process import ready
from ipc.settings import Role, Settings
from ldp.labels.checkpoint import Checkpoint
from ldp.labels.distributor import Distributor
from ldp.labels.holders import expiry_seconds
from ldp.labels.record import RecordFile
from ldp.labels.release_gate import ReleaseGate
from ldp.session_api import Restarting, ToLabels

_TICK_SECONDS = 5
_FIRST_LABELS = 1 << 18  # Among which the first is picked. Tables that are indexed by label grow with it.
# Peers come first: those who only mirror the bindings wait a little, and then get them in large pieces.
_FORWARDING_LINGER, _AGENT_LINGER = 0.02, 0.05
_AGENT_BULK_LINGER = 0.2


class Process:
    """Runs the distributor, and carries its tables and messages over the links."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._loop = asyncio.get_running_loop()
        self._woken = asyncio.Event()
        self._distributor = Distributor(self._loop.time, self._woken.set)
        lib = self._lib = self._distributor.lib
        self._checkpoint = Checkpoint(Path(settings.state_dir), lib.bindings, lib.pseudowires.bindings)
        self._record = RecordFile(Path(settings.state_dir))
        self._agent = Link(
            Role.LDP_LABELS,
            Role.AGENT,
            publishes=[*lib.agent.state, lib.bindings.peers, lib.bindings.labels],
            mirrors=lib.agent.configuration,
            on_synced=self._woken.set,
            linger=_AGENT_LINGER,
            bulk_linger=_AGENT_BULK_LINGER,
            held=True,
        )
        self._forwarding = Link(
            Role.LDP_LABELS,
            Role.FORWARDING,
            publishes=[*lib.bindings.tables, lib.pseudowires.bindings],
            mirrors=[*lib.host.tables, *lib.rib.tables, *lib.pool.tables, lib.pseudowires.local_ends],
            on_synced=self._woken.set,
            linger=_FORWARDING_LINGER,
            held=True,
        )
        self._wire = Link(
            Role.LDP_LABELS,
            Role.LDP_WIRE,
            publishes=[lib.peer_routes.interfaces],
            mirrors=[lib.peer_routes.addresses],
            receives=ToLabels,
            on_message=self._distributor.receive,
            on_synced=self._send_restarting,
            on_lost=self._wire_lost,
            on_drained=self._woken.set,
        )
        self._gate = ReleaseGate(self._wire.send, lambda: self._await_forwarding(installed=False))

    async def run(self) -> None:
        run_dir = self._settings.run_dir
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._agent.run(run_dir))
                tasks.create_task(self._forwarding.run(run_dir))
                ready()
                await self._start()
                self._lib.agent.config.watch(self._tick)
                self._tick()
                tasks.create_task(self._tick_periodically())
                tasks.create_task(self._gate.run())
                self._forwarding.release()
                self._agent.release()
                tasks.create_task(self._wire.run(run_dir))
                await self._serve()
        finally:
            self._checkpoint.close()

    async def _start(self) -> None:
        """Bind every FEC before any link is served: a partial snapshot would take labels out of the data plane."""
        while not (self._agent.synced and self._forwarding.synced and self._lib.pool.ranges.value is not None):
            await self._sleep(inf)
        config = self._lib.config
        # In a thread, since millions of bindings take long enough to look like a hang.
        loaded = await asyncio.to_thread(self._checkpoint.load, config.forwarding_holdtime) if config.restart else None
        first_label = _any_label(self._lib.pool.ranges.value or ())
        self._distributor.start(self._record.load(), loaded if self._lib.config.restart else None, first_label)
        while self._distributor.binding_pending:
            self._distributor.step()
            await asyncio.sleep(0)

    async def _serve(self) -> None:
        distributor = self._distributor
        while True:
            if self._wire.congested:
                await self._sleep(inf)
                continue
            self._woken.clear()
            restarting = distributor.restart.deadline
            messages = distributor.step()
            self._save_record()
            self._gate.count_ended_sessions(distributor.sessions_ended)
            for message in messages:
                self._gate.send(message)
            if distributor.restart.deadline != restarting:
                self._send_restarting()
            if (moves := distributor.moves) and not distributor.binding_pending:
                await self._await_forwarding(installed=True)
                distributor.moves -= moves
                continue
            await (asyncio.sleep(0) if distributor.busy else self._sleep(distributor.deadline))

    async def _sleep(self, deadline: float) -> None:
        """Wait until there is work, or until the deadline."""
        timer = None if deadline == inf else self._loop.call_at(deadline, self._woken.set)
        await self._woken.wait()
        if timer:
            timer.cancel()
        self._woken.clear()

    async def _await_forwarding(self, installed: bool) -> None:
        """Wait, for however long, until forwarding answers a CatchUp."""
        while True:
            await self._forwarding.wait_synced()
            if installed:
                await self._forwarding.flush()
            with suppress(LinkDownError):
                await self._forwarding.call(CatchUp(installed))
                return
            await asyncio.sleep(_FORWARDING_LINGER)

    def _wire_lost(self) -> None:
        self._gate.clear()
        self._distributor.wire_lost()

    def _send_restarting(self) -> None:
        self._wire.send(Restarting(self._distributor.restart.seconds_left))
        self._woken.set()

    def _tick(self, *_: object) -> None:
        """Show the data plane and a later process that LDP is running, and bring the files up to date."""
        config = self._lib.config
        longest = inf if config.restart else expiry_seconds(self._settings.watchdog_seconds)
        self._distributor.renew(min(config.forwarding_holdtime, longest))
        self._checkpoint.maintain(config.restart)
        self._save_record(tidy=True)

    def _save_record(self, tidy: bool = False) -> None:
        self._record.save(self._distributor.record, tidy)
        if self._distributor.problem != self._record.problem:
            self._distributor.problem = self._record.problem
            self._woken.set()

    async def _tick_periodically(self) -> None:
        while True:
            await asyncio.sleep(_TICK_SECONDS)
            self._tick()


def _any_label(pool: Sequence[label_ranges.LabelRange]) -> int:
    """Where to begin. If the record is lost, or was another program's, only chance avoids the labels that peers use."""
    skipped = random.randrange(min(label_ranges.size(pool), _FIRST_LABELS) or 1)
    return next(islice(label_ranges.labels(pool), skipped, None), FIRST_LABEL)


async def main(settings: Settings) -> None:
    await Process(settings).run()
