"""lsrd-pseudowires: the configuration for the forwarding manager, and the state and events that come back."""

from collections.abc import Callable, Hashable, Iterable

from agent.datastore.tree import below, changed_keys
from agent.errors import DataError, quote
from agent.events.transitions import Transitions
from agent.models.base import Agent, Model, Tree
from agent.models.entry_cache import EntryCache
from agent.models.routing.forwarding import MPLS, ROUTING, Forwarding
from agent.models.times import date_and_time
from forwarding.api import pseudowires as api
from forwarding.api.pseudowires import Pseudowire, PseudowireState, Reason, Traffic
from ldp.api import may_end_session

ROOT = "lsrd-pseudowires:pseudowires"
_STATIC_LSPS = (ROUTING, MPLS, "ietf-mpls-static:static-lsps", "static-lsp")
_MPLS_INTERFACES = (ROUTING, MPLS, "interfaces", "interface")
_COUNTERS = tuple(name.replace("_", "-") for name in Traffic.__struct_fields__)


def entries(config: Tree) -> Tree:
    return below(config, ROOT, "pseudowire")


def parse(entry: Tree) -> Pseudowire:
    labels = entry.get("transmit-label"), entry.get("receive-label")
    prefers = entry["cw-negotiation"] == "preferred"
    return Pseudowire(entry["interface"], entry["peer-ip"], entry["pw-id"], entry.get("mtu"), prefers, *labels)


def leaf_path(name: str, leaf: str) -> str:
    return f"/{ROOT}/pseudowire[name={name}]/{leaf}"


class Pseudowires(Model):
    """Checks the pseudowires, hands them to the forwarding manager, and serves their state and events."""

    def __init__(self, agent: Agent) -> None:
        super().__init__(agent)
        self.tables = api.Tables()
        self.traffic: dict[str, Traffic] = {}  # as last fetched
        self.why_no_session: Callable[[str], str] = lambda _: ""  # what discovery knows about a peer's address
        self._causes: dict[str, str] = {}  # its answers that the entries show, by address
        self._entries = EntryCache(self.tables.states.keys, self._render_entry)
        self._events = Transitions(agent.events, "lsrd-pseudowires:pseudowire-event")
        self._link = agent.model(Forwarding).link.attach(
            publishes=[self.tables.config], mirrors=[self.tables.states], on_synced=self._reconcile_events
        )
        self.view = agent.view((ROOT,), self._render, refresh=self.fetch_traffic)
        for table in (self.tables.states, self.tables.config):
            table.watch(self._entries.changed)
        self.tables.states.watch(self.view.changed)
        self.tables.states.watch(self._emit_events)

    def check(self, candidate: Tree, running: Tree) -> None:
        if entries(candidate) and _inputs(candidate) != _inputs(running):
            # Those that this Set leaves alone come first, so that the error is about the one that it changes.
            old = entries(running)
            ordered = sorted(entries(candidate).items(), key=lambda item: item[1] is not old.get(item[0]))
            _check_all(candidate, {name: parse(entry) for (name,), entry in ordered})

    def apply(self, config: Tree, previous: Tree) -> None:
        found = entries(config)
        changed = changed_keys(entries(previous), found)
        self.tables.config.update({key[0]: parse(found[key]) if key in found else None for key in changed})

    async def fetch_traffic(self) -> None:
        found = await self._link.call(api.ReadTraffic(), dict[str, Traffic]) if self.tables.config else {}
        self._entries.changed(name for name in self.traffic | found if self.traffic.get(name) != found.get(name))
        self.traffic = found

    def _render(self) -> Tree | None:
        if any(self.why_no_session(peer) != cause for peer, cause in self._causes.items()):
            self._causes = {}
            self._entries.all_changed()
        entries = self._entries.entries()
        return entries and {"pseudowire": entries}

    def _render_entry(self, name: str) -> Tree | None:
        if name not in self.tables.config or (state := self.tables.states.get(name)) is None:
            return None
        if _lacks_peer(state):
            self._causes[state.config.peer] = self.why_no_session(state.config.peer)
        return _entry(name, state, self.traffic.get(name), self._detail(state))

    def _detail(self, state: PseudowireState) -> str:
        cause = self.why_no_session(state.config.peer) if _lacks_peer(state) else ""
        return f"{state.detail}: {cause}" if cause else state.detail

    def _emit_events(self, before: dict[str, PseudowireState | None]) -> None:
        for name, old in before.items():
            if state := self.tables.states.get(name):
                cause = {"reason": state.reason.value, "detail": self._detail(state)} if state.reason else {}
                self._events.report(name, not state.reason, _subject(name, state) | cause, state.changed_ns or None)
            elif old:
                self._events.report(name, False, _subject(name, old) | {"detail": "it was deleted"})

    def _reconcile_events(self) -> None:
        states = self.tables.states.items()
        self._events.reconcile({name: _subject(name, state) for name, state in states if not state.reason})


def _lacks_peer(state: PseudowireState) -> bool:
    return state.reason is Reason.NO_SESSION and not state.binding.ldp_peer


def _inputs(config: Tree) -> tuple[Tree, ...]:
    """All that the checks look at."""
    return entries(config), below(config, *_STATIC_LSPS), below(config, *_MPLS_INTERFACES)


def _check_all(config: Tree, pseudowires: dict[str, Pseudowire]) -> None:
    owners: dict[Hashable, str] = {}
    if any(each.static for each in pseudowires.values()):
        for (name,), lsp in below(config, *_STATIC_LSPS).items():
            owners[below(lsp, "in-segment", "fec").get("incoming-label")] = f"the static LSP {quote(name)}"
    for name, each in pseudowires.items():
        if not may_end_session(each.peer):
            raise DataError(f"{each.peer} is not a routable unicast address", leaf_path(name, "peer-ip"))
        if (each.transmit_label is None) != (each.receive_label is None):
            missing = "transmit-label" if each.static else "receive-label"
            raise DataError(
                "a static pseudowire needs both labels, and a signalled one neither", leaf_path(name, missing)
            )
        if below(config, *_MPLS_INTERFACES, (each.interface,)).get("mpls-enabled"):
            reason = f"{quote(each.interface)} has MPLS enabled, so it cannot be an attachment circuit"
            raise DataError(reason, leaf_path(name, "interface"))
        for leaf, claim, what in _claims(each):
            if claim in owners:
                raise DataError(f"{what} is in use by {owners[claim]}", leaf_path(name, leaf))
            owners[claim] = f"the pseudowire {quote(name)}"


def _claims(pseudowire: Pseudowire) -> Iterable[tuple[str, Hashable, str]]:
    """What no other pseudowire may have: the leaf, its value, and that in words."""
    yield "interface", pseudowire.interface, f"interface {quote(pseudowire.interface)}"
    yield "pw-id", pseudowire.key, f"PW ID {pseudowire.pw_id} with {pseudowire.peer}"
    if pseudowire.static:
        yield "receive-label", pseudowire.receive_label, f"label {pseudowire.receive_label}"


def _subject(name: str, state: PseudowireState) -> Tree:
    return {"name": name, "peer-ip": state.config.peer, "pw-id": state.config.pw_id}


def _entry(name: str, state: PseudowireState, traffic: Traffic | None, detail: str) -> Tree:
    binding, remote = state.binding, state.binding.remote
    leaves = {
        "oper-status": "down" if state.reason else "up",
        "reason": state.reason and state.reason.value,
        "detail": detail or None,
        "last-change": date_and_time(state.changed_ns) if state.changed_ns else None,
        "local-label": binding.label,
        "local-mtu": state.local.mtu,
        "control-word": binding.control_word,
        "local-status": _status(state.local.status),
        "ldp-peer": binding.ldp_peer or None,
        "lsp": state.lsp and {"owner": state.lsp.owner, "name": state.lsp.name},
        "statistics": traffic and {leaf: getattr(traffic, leaf.replace("-", "_")) for leaf in _COUNTERS},
    }
    if remote:
        leaves |= {
            "remote-label": remote.label,
            "remote-mtu": remote.mtu,
            "remote-status": None if remote.status is None else _status(remote.status),
            "vccv": remote.vccv and binding.control_word,
            "stale": remote.stale,
        }
    return {"name": name, "state": {leaf: value for leaf, value in leaves.items() if value is not None}}


def _status(bits: int) -> tuple[str, ...]:
    return tuple(api.fault_names(bits)) or ("forwarding",)
