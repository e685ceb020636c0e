"""The ldp-labels process: joins the distributor to its three links, its checkpoint and the clock."""

import asyncio
from math import inf
from pathlib import Path

from ipc.link import Link
from ipc.process import ready
from ipc.settings import Role, Settings
from ldp.labels.checkpoint import Checkpoint
from ldp.labels.distributor import Distributor
from ldp.session_api import Restarting, ToLabels

_CHECKPOINT_SECONDS = 5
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
            on_lost=self._distributor.wire_lost,
            on_drained=self._woken.set,
        )

    async def run(self) -> None:
        run_dir = self._settings.run_dir
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._agent.run(run_dir))
                tasks.create_task(self._forwarding.run(run_dir))
                ready()
                await self._start()
                self._lib.agent.config.watch(self._maintain_checkpoint)
                self._maintain_checkpoint()
                tasks.create_task(self._maintain_checkpoint_periodically())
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
        self._distributor.start(loaded if self._lib.config.restart else None)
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
            for message in distributor.step():
                self._wire.send(message)
            if distributor.restart.deadline != restarting:
                self._send_restarting()
            await (asyncio.sleep(0) if distributor.busy else self._sleep(distributor.deadline))

    async def _sleep(self, deadline: float) -> None:
        """Wait until there is work, or until the deadline."""
        timer = None if deadline == inf else self._loop.call_at(deadline, self._woken.set)
        await self._woken.wait()
        if timer:
            timer.cancel()
        self._woken.clear()

    def _send_restarting(self) -> None:
        self._wire.send(Restarting(self._distributor.restart.seconds_left))
        self._woken.set()

    def _maintain_checkpoint(self, *_: object) -> None:
        self._checkpoint.maintain(self._lib.config.restart)

    async def _maintain_checkpoint_periodically(self) -> None:
        while True:
            await asyncio.sleep(_CHECKPOINT_SECONDS)
            self._maintain_checkpoint()


async def main(settings: Settings) -> None:
    await Process(settings).run()
