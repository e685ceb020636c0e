"""LDP's part in pseudowires: which are signalled, and why one has no session."""

from agent.datastore.tree import below
from agent.errors import DataError, quote
from agent.models.base import Agent, Model, Tree
from agent.models.ldp.instance import instance
from agent.models.ldp.labels import LdpLabels
from agent.models.ldp.sessions import Ldp
from agent.models.mpls.pseudowires import Pseudowires, entries, leaf_path
from forwarding.api.pseudowires import Pseudowire
from ldp.api import AdjacencyKey


class LdpPseudowires(Model):
    """Gives ldp-labels the pseudowires to signal. Ldp makes their peers targets of discovery."""

    def __init__(self, agent: Agent) -> None:
        super().__init__(agent)
        pseudowires, self._wire = agent.model(Pseudowires), agent.model(Ldp).tables
        self._config, self._signalled = pseudowires.tables.config, agent.model(LdpLabels).tables.pseudowires
        self._config.watch(self._config_changed)
        pseudowires.why_no_session = self._why_no_session
        for table in (self._wire.target_problems, self._wire.adjacencies, self._wire.peers):
            table.watch(lambda _: pseudowires.view.changed() if self._signalled else None)

    def check(self, candidate: Tree, running: Tree) -> None:
        found = instance(candidate)
        if found and (found != instance(running) or entries(candidate) is not entries(running)):
            interfaces = below(found[1], "discovery", "interfaces", "interface")
            for (name,), entry in entries(candidate).items():
                if (entry["interface"],) in interfaces:
                    reason = f"{quote(entry['interface'])} runs LDP, so it cannot be an attachment circuit"
                    raise DataError(reason, leaf_path(name, "interface"))

    def _config_changed(self, before: dict[str, Pseudowire | None]) -> None:
        gone = dict.fromkeys(old.key for old in before.values() if old)
        present = filter(None, map(self._config.get, before))
        self._signalled.update(gone | {each.key: each.control_word for each in present if not each.static})

    def _why_no_session(self, address: str) -> str:
        tables = self._wire
        if instance(self.agent.config) is None:
            return "LDP is not configured"
        if address in tables.config.value.disabled_targets:
            return "that target is disabled"
        if address in tables.target_problems:
            return tables.target_problems[address]
        if (adjacency := tables.adjacencies.get(AdjacencyKey("", address))) is None:
            return "no targeted hello has come from it"
        peer = tables.peers.get(adjacency.peer)
        return peer.detail or peer.reason or "" if peer else ""
