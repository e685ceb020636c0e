"""LSP monitors: their configuration, their state, and the event when an LSP fails or recovers."""

from collections.abc import Iterable

from agent.datastore.tree import below
from agent.errors import DataError, Kind
from agent.events.transitions import Transitions
from agent.models.base import Agent, Model, Tree
from agent.models.oam.inputs import monitor_config
from agent.models.oam.operations import ROOT, Oam
from agent.models.oam.outputs import microseconds, round_trip_times, target_text
from agent.models.times import date_and_time
from forwarding.oam import api
from ipc.settings import Role

MOST_PROBES_PER_SECOND = 500
_LIST = "/" + "/".join((*ROOT, "lsrd-oam:monitors", "monitor"))
_STATUS = {None: "unknown", True: "up", False: "down"}


def _entries(config: Tree) -> Tree | None:
    entries: Tree | None = below(config, *ROOT, "lsrd-oam:monitors").get("monitor")
    return entries


def _monitors(config: Tree) -> dict[str, api.MonitorConfig]:
    return {name: monitor_config(entry, f"{_LIST}[name={name}]") for (name,), entry in (_entries(config) or {}).items()}


class Monitors(Model):
    """Hands the monitors to the oam process, serves their state, and emits an event when a status changes."""

    def __init__(self, agent: Agent) -> None:
        super().__init__(agent)
        self._oam = agent.model(Oam)
        self._wanted, self._states = self._oam.wanted.monitors, api.monitor_table()
        self._events = Transitions(agent.events, "lsrd-oam:lsp-monitor-event", starts_down=False)
        # Nothing watches the LSPs while the process is away, so what it last said is no longer known to be true.
        agent.link(Role.OAM).attach(mirrors=[self._states], on_lost=lambda: self._states.replace({}))
        view = agent.view((*ROOT, "lsrd-oam:monitors"), self._render, refresh=self._oam.fetch_statistics)
        self._states.watch(view.changed)
        self._states.watch(self._emit_events)

    def check(self, candidate: Tree, running: Tree) -> None:
        if _entries(candidate) is not _entries(running):
            rate = sum(1 / monitor.probing.min_interval for monitor in _monitors(candidate).values())
            if round(rate) > MOST_PROBES_PER_SECOND:
                reason = f"the monitors would send {rate:.0f} probes a second; the limit is {MOST_PROBES_PER_SECOND}"
                raise DataError(reason, _LIST, Kind.RESOURCE_EXHAUSTED)

    def apply(self, config: Tree, previous: Tree) -> None:
        if _entries(config) is not _entries(previous):
            self._wanted.replace(_monitors(config))
            self._events.retain(self._wanted)

    def _render(self) -> Tree | None:
        return {"monitor": {(name,): self._monitor(name) for name in self._wanted}} if self._wanted else None

    def _monitor(self, name: str) -> Tree:
        state = self._states.get(name, api.MonitorState())
        entry: Tree = {"name": name, "status": _STATUS[state.up]}
        if state.changed_ns:
            entry["last-change"] = date_and_time(state.changed_ns)
        if state.reason:
            entry["reason"] = state.reason
        if state.loss_percent is not None:
            entry["loss"] = state.loss_percent
        if self._oam.statistics and (counted := self._oam.statistics.monitors.get(name)):
            since = date_and_time(counted.since_ns)
            entry["statistics"] = {"discontinuity-time": since, "probes": counted.probes, "failures": counted.failures}
            if counted.round_trips:
                latest, least, mean, most = counted.round_trips
                entry["round-trip-time"] = {"latest": microseconds(latest)} | round_trip_times(least, mean, most)
        return entry

    def _emit_events(self, names: Iterable[str]) -> None:
        for name in names:
            state, config = self._states.get(name), self._wanted.get(name)
            if config and state and state.up is not None:
                body = {"name": name, "target": target_text(config.probing.target)}
                reason = {"reason": state.reason} if state.reason else {}
                self._events.report(name, state.up, body | reason, state.changed_ns)
