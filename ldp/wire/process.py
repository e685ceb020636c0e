"""The ldp-wire process: it connects the protocol core to the sockets and to the other processes."""

import asyncio
import resource
from collections import deque
from collections.abc import Iterable
from typing import Any

from forwarding.api import Host, Unusable, igp_synchronized_table
from ipc.link import Link
from ipc.process import ready
from ipc.settings import Role, Settings
from ldp import api, session_api
from ldp.wire.context import Context
from ldp.wire.linux.network import LinuxNetwork, LoopClock
from ldp.wire.speaker import Speaker
from ldp.wire.timers import Timer

_DESCRIPTORS = 1 << 15  # Enough for the limits on adjacencies and waiting connections.
_MAX_MISSED_EVENTS = 4096
_HOST_SETTLE_SECONDS = 0.005  # Interfaces and addresses change in bursts.


class Process:
    """Builds the speaker and its three links, and keeps events until the agent has logged them."""

    def __init__(self) -> None:
        self._tables, host, clock = api.Tables(), Host(), LoopClock()
        self._agent = Link(
            Role.LDP_WIRE,
            Role.AGENT,
            publishes=self._tables.state,
            mirrors=[self._tables.config],
            receives=api.Request | api.EventsLogged,
        )
        routes = session_api.PeerRoutes()
        self._labels = Link(
            Role.LDP_WIRE,
            Role.LDP_LABELS,
            publishes=[routes.addresses],
            mirrors=[routes.interfaces],
            receives=session_api.ToWire,
        )
        self._unusable = Unusable()
        self._synchronized = igp_synchronized_table()
        self._tables.interfaces.watch(self._interfaces_changed)
        self._forwarding = Link(
            Role.LDP_WIRE,
            Role.FORWARDING,
            publishes=[self._synchronized],
            mirrors=[*host.tables, *self._unusable.tables],
            on_synced=self._configure,
        )
        network = LinuxNetwork(
            lambda datagram: self.speaker.datagram_received(datagram),
            lambda connection: self.speaker.connection_accepted(connection),
        )
        self._context = Context(
            clock,
            network,
            self._tables,
            self._send_to_agent,
            self._labels.send,
            lambda: self._labels.congested,
            peer_routes=routes,
        )
        self.speaker: Speaker = Speaker(self._context, host)
        self.links = (self._agent, self._labels, self._forwarding)
        self._knows_host = False
        self._unconfirmed: deque[api.Event] = deque(maxlen=_MAX_MISSED_EVENTS)
        self._agent.on_message, self._agent.on_synced = self._handle_agent, self._send_missed
        self._labels.on_message, self._labels.on_lost = self.speaker.handle_labels, self.speaker.labels_lost
        self._tables.config.watch(self._configure)
        self._unusable.reasons.watch(self._unusable_changed)
        self._unusable.complete.watch(self._unusable_changed)
        settle = Timer(clock, self.speaker.host_changed)
        for table in (host.interfaces, host.addresses):
            table.watch(lambda _: settle.expire_within(_HOST_SETTLE_SECONDS))

    def _interfaces_changed(self, names: Iterable[str]) -> None:
        rows = self._tables.interfaces
        self._synchronized.update({name: rows[name].synchronized if name in rows else None for name in names})

    def _unusable_changed(self, _: object) -> None:
        self.speaker.set_unusable_links(self._unusable.current(self._context.unusable_links))

    def _send_to_agent(self, event: api.Event) -> None:
        self._unconfirmed.append(event)
        if self._agent.synced:
            self._agent.send(event)

    def _send_missed(self) -> None:
        self._agent.send(api.MissedEvents(list(self._unconfirmed)))

    def _handle_agent(self, message: api.Request | api.EventsLogged) -> api.Counters | int | None:
        if not isinstance(message, api.EventsLogged):
            return self.speaker.handle_request(message)
        while self._unconfirmed and self._unconfirmed[0].time <= message.time:
            self._unconfirmed.popleft()
        return None

    def _configure(self, *_: object) -> None:
        """Apply the configuration, once both it and the host's interfaces are known."""
        self._knows_host |= self._forwarding.synced
        config = self._tables.config
        if self._knows_host and config and config.value != self._context.config:
            self.speaker.configure(config.value)


async def main(settings: Settings) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, _DESCRIPTORS)), hard))
    loop = asyncio.get_running_loop()
    failure: asyncio.Future[None] = loop.create_future()

    def fail(_: object, details: dict[str, Any]) -> None:
        """A timer or socket callback has raised, so the state cannot be trusted: let the supervisor start us again."""
        if not failure.done():
            failure.set_exception(details.get("exception") or RuntimeError(details["message"]))

    loop.set_exception_handler(fail)
    wire = Process()
    async with asyncio.TaskGroup() as tasks:
        for link in wire.links:
            tasks.create_task(link.run(settings.run_dir))
        ready()
        try:
            await failure
        except asyncio.CancelledError:
            wire.speaker.stop()
            raise
