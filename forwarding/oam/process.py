"""The oam process: the responder, the monitors, and the runs that the agent asks for."""

import asyncio
import logging
import time
from collections.abc import Iterable
from functools import partial
from itertools import chain, repeat

from forwarding.oam import api
from forwarding.oam.capture import RequestCapture
from forwarding.oam.discovery import Discovery
from forwarding.oam.initiator import Initiator
from forwarding.oam.monitors import Monitor
from forwarding.oam.packet import PORT
from forwarding.oam.paths import ProbeError
from forwarding.oam.ping import ping
from forwarding.oam.responder import Responder
from forwarding.oam.router import Router
from forwarding.oam.sender import Sender
from forwarding.oam.sockets import Sockets
from ipc.calls import LinkDownError
from ipc.link import Link
from ipc.process import ready
from ipc.settings import Role, Settings

log = logging.getLogger(__name__)


class Oam:
    """Serves the link to the agent: starts and stops the responder, the monitors and the runs as it asks."""

    def __init__(self, router: Router, sockets: Sockets, tasks: asyncio.TaskGroup) -> None:
        self._router, self._sockets, self._tasks = router, sockets, tasks
        self._started_ns = time.time_ns()
        self._initiator, self._responder = Initiator(router, sockets), Responder(router)
        self._config, self._states = api.Configuration(), api.monitor_table()
        self._responder_task: asyncio.Task[None] | None = None
        self._monitors: dict[str, tuple[Monitor, asyncio.Task[None]]] = {}
        self._runs: dict[int, asyncio.Task[None]] = {}
        self._config.responder.watch(self._configure_responder)
        self._config.monitors.watch(self._configure_monitors)
        self.link = Link(
            Role.OAM,
            Role.AGENT,
            publishes=[self._states],
            mirrors=self._config.tables,
            receives=api.Request,
            on_message=self._handle,
            on_lost=lambda: self._cancel_runs(list(self._runs)),
        )

    def _configure_responder(self, _: object) -> None:
        if config := self._config.responder.value:
            self._responder.config = config
            self._responder_task = self._responder_task or self._tasks.create_task(self._respond(RequestCapture()))
        elif self._responder_task:
            self._responder_task.cancel()
            self._responder_task = None

    async def _respond(self, capture: RequestCapture) -> None:
        try:
            await self._responder.serve(capture, self._sockets, self._initiator)
        finally:
            capture.close()

    def _configure_monitors(self, names: Iterable[str]) -> None:
        for name in names:
            if name in self._monitors:
                self._monitors.pop(name)[1].cancel()
                self._states.delete(name)
            if config := self._config.monitors.get(name):
                monitor = Monitor(name, config, time.time_ns())
                sender = Sender(self._router, self._initiator, config.probing)
                task = self._tasks.create_task(monitor.run(sender, partial(self._states.set, name)))
                self._monitors[name] = (monitor, task)

    def _handle(self, request: api.Request) -> api.Statistics | None:
        match request:
            case api.Start():
                self._runs[request.run] = self._tasks.create_task(self._run(request))
            case api.Cancel():
                self._cancel_runs([request.run])
            case api.ReadStatistics():
                monitors = {name: monitor.statistics() for name, (monitor, _) in self._monitors.items()}
                return api.Statistics(self._started_ns, dict(self._responder.counters), monitors)
        return None

    def _cancel_runs(self, runs: Iterable[int]) -> None:
        for run in runs:
            if task := self._runs.pop(run, None):
                task.cancel()

    async def _run(self, start: api.Start) -> None:
        """Carry out one run, and report how it ended."""
        try:
            self.link.send(api.Finished(start.run, await self._send_probes(start)))
        except (ProbeError, LinkDownError) as error:
            self.link.send(api.Failed(start.run, str(error)))
        self._runs.pop(start.run, None)

    async def _send_probes(self, start: api.Start) -> api.Paths | None:
        """Report the first hops and then each probe. A trace returns the counts of its paths."""
        probing = start.probing
        sender = Sender(self._router, self._initiator, probing)

        def report(probe: api.Probe | LinkDownError) -> None:
            if isinstance(probe, LinkDownError):
                probe = api.Probe(sequence=sender.next_sequence(), silence=api.Silence.NOT_SENT, detail=str(probe))
            self.link.send(api.Probed(start.run, probe))

        paths = await sender.find_paths()
        if start.method == api.Method.PING:
            self.link.send(api.Started(start.run, [sender.first_hop(path, probing.entropy_label) for path in paths]))
            await ping(sender, chain.from_iterable(repeat(probing.sweep, probing.count)), report)
            return None
        discovery = Discovery(sender, start.method == api.Method.MULTIPATH, report)
        paths = discovery.select_paths(paths)
        self.link.send(api.Started(start.run, [sender.first_hop(path, discovery.entropy) for path in paths]))
        return await discovery.run(paths)


async def main(settings: Settings) -> None:
    try:
        sockets = Sockets()
    except OSError as error:  # not fatal to lsrd: the router works without LSP ping
        log.error("LSP ping needs CAP_NET_RAW and UDP port %d: %s", PORT, error.strerror)
        raise SystemExit(1) from None
    try:
        async with asyncio.TaskGroup() as tasks:
            router = Router()
            tasks.create_task(router.link.run(settings.run_dir))
            await router.link.wait_synced()
            tasks.create_task(Oam(router, sockets, tasks).link.run(settings.run_dir))
            ready()
    finally:
        sockets.close()
