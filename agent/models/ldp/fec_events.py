"""mpls-ldp-fec-event: a FEC is up while the LFIB gives it an outgoing label (RFC 9070 section 7)."""

import time
from functools import partial
from itertools import compress

from agent.models.base import Agent, Model, Tree
from agent.models.ldp.instance import instance
from agent.models.routing.forwarding import Forwarding
from forwarding import api
from ipc import fec as fecs
from ipc.fec_table import ABSENT, FecTable
from ipc.settings import Role

_UP = 1


class FecEvents(Model):
    """Emits a notification for each FEC that goes up or down.

    It remembers what it has announced, so that up and down alternate even if forwarding restarts.
    """

    def __init__(self, agent: Agent) -> None:
        super().__init__(agent)
        forwarding = agent.model(Forwarding)
        self._lfib = forwarding.lfib
        self._announced = FecTable("announced", forwarding.index)["up"]
        self._has_synced = False
        self._protocol_name: str | None = None
        agent.link(Role.FORWARDING).attach(receives=api.FecEvents, on_message=self._received, on_synced=self._synced)

    def apply(self, config: Tree, previous: Tree) -> None:
        if found := instance(config):  # the FECs of an instance that was deleted go down under its name
            self._protocol_name = found[0]

    def _received(self, events: api.FecEvents) -> None:
        self._announce(fecs.unpack(events.down), False, events.time_ns)
        self._announce(fecs.unpack(events.up), True, events.time_ns)

    def _synced(self) -> None:
        """Announce what differs in a new snapshot of the LFIB."""
        with_paths = {number for number, found in self._lfib.path_sets.items() if found.paths}
        up = self._lfib.paths.where(with_paths.__contains__)
        if self._has_synced:
            now_ns = time.time_ns()
            self._announce(sorted(set(self._announced.fecs()).difference(up)), False, now_ns)
            self._announce(up, True, now_ns)
        else:  # these went up before this agent started, and an earlier one said so
            self._announced.fill(up, _UP)
        self._has_synced = True

    def _announce(self, prefixes: list[int], up: bool, time_ns: int) -> None:
        value = _UP if up else ABSENT
        if prefixes := list(compress(prefixes, map(value.__ne__, self._announced.get_many(prefixes)))):
            self._announced.fill(prefixes, value)
            render = partial(_event, "up" if up else "down", self._protocol_name)
            self.agent.emit_many("ietf-mpls-ldp:mpls-ldp-fec-event", prefixes, render, time_ns)


def _event(event_type: str, protocol_name: str | None, fec: int) -> Tree:
    protocol = {} if protocol_name is None else {"protocol-name": protocol_name}
    return {"event-type": event_type, **protocol, "fec": fecs.to_text(fec)}
