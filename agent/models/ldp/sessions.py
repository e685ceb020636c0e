"""ietf-mpls-ldp and its extended module, as far as ldp-wire serves them: discovery, sessions and the RPCs."""

from collections.abc import Callable

from msgspec.structs import replace

from agent.datastore.tree import below
from agent.errors import DataError, Kind, quote
from agent.models.base import Agent, Call, Model, Tree
from agent.models.ldp import config as ldp_config
from agent.models.ldp import state as ldp_state
from agent.models.ldp.events import SessionEvents
from agent.models.ldp.instance import instance, root_path
from agent.models.mpls import pseudowires
from ipc.replication import AnyTable
from ipc.settings import Role
from ldp import api
from ldp.codec.framing import LdpId


def _inputs(config: Tree) -> tuple[object, ...]:
    """All that ldp-wire's configuration is made from. Parts that a Set left alone compare by identity."""
    router_id = below(config, "ietf-routing:routing").get("router-id")
    sets = below(config, "ietf-routing-policy:routing-policy", "defined-sets", "neighbor-sets")
    return instance(config), router_id, sets, config.get("ietf-key-chain:key-chains"), pseudowires.entries(config)


def _with_pseudowire_targets(resolved: api.Config, config: Tree) -> api.Config:
    """Add the peers of signalled pseudowires to the targets. A target's own configuration wins."""
    signalled = (entry for entry in pseudowires.entries(config).values() if "receive-label" not in entry)
    peers = {entry["peer-ip"] for entry in signalled} - resolved.disabled_targets if instance(config) else set()
    return replace(resolved, targets=dict.fromkeys(sorted(peers)) | resolved.targets)


class Ldp(Model):
    """Configures ldp-wire, shows its state, and serves the RPCs that clear peers and adjacencies."""

    def __init__(self, agent: Agent) -> None:
        super().__init__(agent)
        self.tables = tables = api.Tables()
        self._counters = api.Counters()
        self._events = SessionEvents(agent.events, tables)
        self._link = agent.link(Role.LDP_WIRE).attach(
            publishes=[tables.config],
            mirrors=tables.state,
            receives=api.Event | api.MissedEvents,
            on_message=self._announce,
        )
        lsr_id = agent.view(lambda: root_path(agent.config, "global"), self._render_global)
        tables.lsr_id.watch(lsr_id.changed)
        discovery_tables = (tables.interfaces, tables.adjacencies, tables.target_problems, tables.discards)
        self._add_view("discovery", ldp_state.discovery, *discovery_tables)
        self._add_view("peers", ldp_state.peers, tables.peers, tables.adjacencies)
        agent.operation("/ietf-mpls-ldp:mpls-ldp-clear-peer", lambda call: self._clear_peers(call, False))
        agent.operation("/ietf-mpls-ldp:mpls-ldp-clear-peer-statistics", lambda call: self._clear_peers(call, True))
        agent.operation("/ietf-mpls-ldp:mpls-ldp-clear-hello-adjacency", self._clear_adjacencies)

    def check(self, candidate: Tree, running: Tree) -> None:
        if instance(candidate) != instance(running):
            ldp_config.check(candidate)

    def apply(self, config: Tree, previous: Tree) -> None:
        if found := instance(config):
            self._events.instance_name = found[0]
        if not self.tables.config or _inputs(config) != _inputs(previous):
            self.tables.config.value = _with_pseudowire_targets(ldp_config.resolve(config), config)

    def _announce(self, message: api.Event | api.MissedEvents) -> None:
        """Emit events, and confirm them to ldp-wire."""
        self._events.receive(message)
        if events := message.events if isinstance(message, api.MissedEvents) else [message]:
            self._link.send(api.EventsLogged(max(event.time for event in events)))

    # State.

    def _add_view(self, member: str, render: Callable[[api.Tables, api.Counters], Tree], *sources: AnyTable) -> None:
        view = self.agent.view(
            lambda: root_path(self.agent.config, member),
            lambda: render(self.tables, self._counters),
            refresh=self._read_counters,
        )
        for table in sources:
            table.watch(view.changed)

    async def _read_counters(self) -> None:
        self._counters = await self._link.call(api.ReadCounters(), api.Counters)

    def _render_global(self) -> Tree | None:
        return {"lsrd-ldp:lsr-id-in-use": self.tables.lsr_id.value} if self.tables.lsr_id else None

    # RPCs.

    def _instance(self, scope: Tree) -> Tree:
        """The instance that an RPC names. Raises DataError if there is none."""
        found, name = instance(self.agent.config), scope.get("protocol-name")
        if found is None:
            raise DataError("LDP is not configured", kind=Kind.FAILED_PRECONDITION)
        if name not in (None, found[0]):
            raise DataError(f"the LDP instance is {quote(found[0])}, not {quote(name)}", kind=Kind.NOT_FOUND)
        return found[1]

    async def _clear_peers(self, call: Call, statistics_only: bool) -> None:
        self._instance(call.input)
        lsr_id, space = call.input.get("lsr-id"), call.input.get("label-space-id")
        if lsr_id is None and space is not None:
            raise DataError("label-space-id needs an lsr-id")
        if not await self._link.call(api.ClearPeers(lsr_id, space, statistics_only), int) and lsr_id:
            raise DataError(
                f"there is no peer {lsr_id if space is None else LdpId(lsr_id, space)}", kind=Kind.NOT_FOUND
            )

    async def _clear_adjacencies(self, call: Call) -> None:
        scope = below(call.input, "hello-adjacency")
        interfaces = below(self._instance(scope), "discovery", "interfaces", "interface")
        interface = below(scope, "link").get("next-hop-interface")
        address = below(scope, "link").get("next-hop-address") or below(scope, "targeted").get("target-address")
        if interface is not None and (interface,) not in interfaces:
            raise DataError(f"{quote(interface)} is not an LDP interface", kind=Kind.NOT_FOUND)
        targeted = True if "targeted" in scope else False if "link" in scope else None
        if not await self._link.call(api.ClearAdjacencies(targeted, interface, address), int) and address:
            raise DataError(f"there is no such adjacency with {address}", kind=Kind.NOT_FOUND)
